//! This module solves with the part of the Hessian that comes from rows with an exact time.
//!
//! Such a row's rectangle is a *line*. It is *upright* if its first time is exact, and otherwise
//! *level*. It *holds* the points on it, which are the locations that can carry mass. Lines of one
//! direction are used only if they are nested or disjoint.
//!
//! The matrix is D + Aᵀ C A, where D is diagonal, A is the incidence matrix of lines × points, and
//! C is the diagonal of the lines' negative second derivatives, or *curvatures*. It is solved as an
//! electrical network. Each line is a node, tied by a resistance C to the shortest line that
//! contains it, or else to the ground. Each point is a resistance D between the shortest upright
//! and the shortest level line that hold it. The currents through the points solve the system, and
//! the nodes' potentials solve a smaller one, whose matrix is a graph Laplacian.

use super::conjugate::{add_multiple, conjugate_gradients, dot, largest};
use super::laplacian::{Factor, Laplacian};
use crate::table::Lists;
use crate::{Control, Result};

/// The ground is node 0, and the lines are numbered from 1.
const GROUND: u32 = 0;
/// A point conducts well if its conductance 1 / D exceeds its line's 1 / C by this factor.
const CONDUCTS: f64 = 10.0;

/// A `Network` records how the lines nest, and which of them cross at each point.
pub(super) struct Network {
    /// Holds for each line the node of the shortest line that contains it, or the ground, and then
    /// the line's own curvature.
    lines: Vec<(u32, f64)>,
    /// Holds for each point the least line that holds it in each of the two directions.
    ends: Vec<[u32; 2]>,
}

/// A `Circuit` is the network of the free points, ready to solve.
pub(super) struct Circuit<'a> {
    /// Holds the lines and their crossings.
    network: &'a Network,
    /// Holds 1 / D for each point, and zero where a point is not free.
    conductances: Vec<f64>,
    /// Holds the matrix between the lines, which it numbers from zero.
    pub laplacian: Laplacian,
    /// Holds a spanning forest of the points that conduct well: each with the line that it reaches.
    branches: Vec<(u32, u32)>,
}

impl Network {
    /// Returns a network of this many points, without lines.
    pub fn new(points: usize) -> Self {
        Self { lines: Vec::new(), ends: vec![[GROUND; 2]; points] }
    }

    /// Returns whether there are no lines.
    pub fn is_empty(&self) -> bool {
        self.lines.is_empty()
    }

    /// Returns whether some line holds the point.
    pub fn holds(&self, point: usize) -> bool {
        self.ends[point] != [GROUND; 2]
    }

    /// Adds the line unless it partly overlaps, or holds, an earlier one of its direction. Returns
    /// whether it was added.
    pub fn add(&mut self, points: &[usize], is_level: bool, curvature: f64) -> bool {
        let side = usize::from(is_level);
        let around = self.ends[points[0]][side];
        let is_nested = points.iter().all(|&j| self.ends[j][side] == around);
        if is_nested {
            self.lines.push((around, curvature));
            points.iter().for_each(|&j| self.ends[j][side] = self.lines.len() as u32);
        }
        is_nested
    }

    /// Adds Aᵀ C A × vector to the product.
    pub fn add_product(&self, vector: &[f64], product: &mut [f64]) {
        let potentials = self.along_lines(&self.inflows(vector.iter().copied()));
        for (sum, drop) in product.iter_mut().zip(self.drops(&potentials)) {
            *sum += drop;
        }
    }

    /// Returns the circuit in which each point has the given conductance, 1 / D.
    pub fn circuit(&self, conductances: Vec<f64>) -> Circuit<'_> {
        let mut laplacian = Laplacian::new(self.lines.len());
        let ties = self.lines.iter().zip(1..).map(|(&(around, c), line)| ([around, line], 1.0 / c));
        for (ends, weight) in
            self.ends.iter().copied().zip(conductances.iter().copied()).chain(ties)
        {
            laplacian.link(ends.map(|node| node.checked_sub(1)), weight);
        }
        let branches = self.spanning_forest(&conductances);
        Circuit { network: self, conductances, laplacian, branches }
    }

    /// Returns a spanning forest of the points that conduct well, as pairs of a point and the line
    /// that it reaches. The search is breadth first, from the ground and then from each unreached
    /// line.
    fn spanning_forest(&self, conductances: &[f64]) -> Vec<(u32, u32)> {
        let conducts = |&(&[a, b], point): &(&[u32; 2], u32)| {
            a != b && conductances[point as usize] * self.lines[a.max(b) as usize - 1].1 > CONDUCTS
        };
        let links = self.ends.iter().zip(0..).filter(conducts);
        let links = links.flat_map(|(&[a, b], j)| [(a as usize, (j, b)), (b as usize, (j, a))]);
        let links = Lists::bucket(self.lines.len() + 1, links);
        let mut reached = vec![false; links.len()];
        let mut branches = Vec::<(u32, u32)>::new();
        for root in 0..links.len() {
            let mut next = (!std::mem::replace(&mut reached[root], true)).then_some(root);
            let mut done = branches.len();
            while let Some(node) = next {
                let is_new =
                    |link: &&(u32, u32)| !std::mem::replace(&mut reached[link.1 as usize], true);
                branches.extend(links[node].iter().filter(is_new));
                next = branches.get(done).map(|branch| branch.1 as usize);
                done += 1;
            }
        }
        branches
    }

    /// Returns what these currents through the points bring to each line.
    fn inflows(&self, currents: impl Iterator<Item = f64>) -> Vec<f64> {
        let mut inflows = vec![0.0; self.lines.len() + 1];
        for (&[upright, level], current) in self.ends.iter().zip(currents) {
            inflows[upright as usize] += current;
            inflows[level as usize] -= current;
        }
        inflows.split_off(1)
    }

    /// Returns the lines' potentials when these inflows drain to the ground through the lines
    /// alone.
    fn along_lines(&self, inflows: &[f64]) -> Vec<f64> {
        let mut values = inflows.to_vec();
        let inner = || self.lines.iter().enumerate();
        for (line, &(around, _)) in inner().rev().filter(|(_, line)| line.0 != GROUND) {
            values[around as usize - 1] += values[line];
        }
        for (line, &(around, curvature)) in inner() {
            values[line] = curvature * values[line] + potential(&values, around);
        }
        values
    }

    /// Returns for each point the potential of its upright line less that of its level line.
    fn drops(&self, potentials: &[f64]) -> impl Iterator<Item = f64> {
        self.ends.iter().map(|&[a, b]| potential(potentials, a) - potential(potentials, b))
    }
}

/// Returns the potential of a node, which is zero for the ground.
fn potential(potentials: &[f64], node: u32) -> f64 {
    potentials.get((node as usize).wrapping_sub(1)).copied().unwrap_or(0.0)
}

impl Circuit<'_> {
    /// Solves (D + Aᵀ C A) x = `target` until no entry of the residual exceeds `accuracy`. The
    /// factor may be that of a circuit like this one.
    pub fn solve(
        &self,
        factor: &Factor,
        target: &[f64],
        accuracy: f64,
        control: &Control,
    ) -> Result<Vec<f64>> {
        let driven = || target.iter().zip(&self.conductances);
        let inflows =
            self.network.inflows(driven().map(|(slope, conductance)| slope * conductance));
        let mut potentials = self.guess(target);
        let mut rest = inflows.clone();
        add_multiple(&mut rest, -1.0, &self.laplacian.times(&potentials));
        if dot(&rest, &rest) > dot(&inflows, &inflows) {
            potentials.fill(0.0);
            rest = inflows;
        }
        let (correction, _) = conjugate_gradients(
            |potentials| self.laplacian.times(potentials),
            rest,
            |residual| Ok(factor.solve(residual)),
            |residual| 2.0 * largest(self.network.along_lines(residual)) <= accuracy,
            control,
        )?;
        add_multiple(&mut potentials, 1.0, &correction);
        let currents = driven().zip(self.network.drops(&potentials));
        Ok(currents.map(|((slope, conductance), drop)| conductance * (slope - drop)).collect())
    }

    /// Returns potentials whose drops are the target along the forest. A target is often nearly a
    /// sum of one term for each line, and the solve would spend most of its steps on finding those.
    fn guess(&self, target: &[f64]) -> Vec<f64> {
        let mut potentials = vec![0.0; self.network.lines.len() + 1];
        for &(point, line) in &self.branches {
            let [a, b] = self.network.ends[point as usize];
            let drop = target[point as usize];
            let (from, rise) = if line == a { (b, drop) } else { (a, -drop) };
            potentials[line as usize] = potentials[from as usize] + rise;
        }
        potentials.split_off(1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::incidence::scramble;

    /// Checks a solve against the rows themselves, and returns its factor. The points lie on random
    /// crossings of a grid, each of whose lines has a shorter one inside it.
    fn solves_as_its_rows_say(side: u64, size: usize) -> Factor {
        let random = |key: usize, salt: u64| scramble(scramble(key as u64) ^ salt);
        let mut network = Network::new(size);
        let mut rows = Vec::new();
        for axis in 0..2 {
            let mut lines = vec![Vec::new(); side as usize];
            (0..size).for_each(|j| lines[(random(j, axis) % side) as usize].push(j));
            for line in lines.iter().filter(|line| line.len() > 2).skip(5) {
                for points in [&line[..], &line[1..]] {
                    let curvature = (1 + random(rows.len(), 2) % 100) as f64;
                    assert!(network.add(points, axis == 1, curvature));
                    rows.push((points.to_vec(), curvature));
                }
                assert!(!network.add(&line[..2], axis == 1, 1.0));
            }
        }
        let is_free = |j: &usize| !j.is_multiple_of(10);
        let diagonal = |j: usize| 1e-4 * (1 + j % 7) as f64;
        let inverse = |j: usize| if is_free(&j) { 1.0 / diagonal(j) } else { 0.0 };
        let target: Vec<f64> =
            (0..size).map(|j| (random(j, 3) % 201) as f64 / 100.0 - 1.0).collect();
        let circuit = network.circuit((0..size).map(inverse).collect());
        let factor = circuit.laplacian.factor().unwrap();
        let solution = circuit.solve(&factor, &target, 1e-6, &Control::default()).unwrap();

        let mut product: Vec<f64> = (0..size).map(|j| diagonal(j) * solution[j]).collect();
        let mut through_network = product.clone();
        network.add_product(&solution, &mut through_network);
        for (points, curvature) in rows {
            let sum: f64 = points.iter().map(|&j| solution[j]).sum();
            points.iter().for_each(|&j| product[j] += curvature * sum);
        }
        assert!(largest(product.iter().zip(through_network).map(|(a, b)| a - b)) < 1e-8);
        assert!(largest((0..size).filter(is_free).map(|j| product[j] - target[j])) <= 1e-6);
        assert!((0..size).all(|j| is_free(&j) || solution[j] == 0.0));
        factor
    }

    #[test]
    fn few_cycles_are_solved_by_an_exact_factor() {
        assert!(matches!(solves_as_its_rows_say(100, 400), Factor::Exact(_)));
    }

    #[test]
    fn many_cycles_are_solved_by_an_approximate_factor() {
        assert!(matches!(solves_as_its_rows_say(1000, 9000), Factor::Approximate(_)));
    }
}
