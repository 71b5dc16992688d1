//! The gradient along one axis while rows enter and leave, with its maximum in each block.

/// The total of a stretch of steps, and the highest of its running totals.
#[derive(Debug, Clone, Copy, Default)]
struct Node {
    total: i64,
    highest: i64,
}

impl Node {
    fn then(self, next: Self) -> Self {
        Self {
            total: self.total + next.total,
            highest: self.highest.max(self.total + next.highest),
        }
    }

    fn of(steps: &[i64]) -> Self {
        let single = |&step: &i64| Self { total: step, highest: step };
        steps[1..].iter().map(single).fold(single(&steps[0]), Self::then)
    }
}

/// Beyond this many cells the trees would leave the processor's cache, so a leaf takes 16 of them.
const MANY_CELLS: u32 = 4096;

/// Where a block's segment tree lies. Within it, node i has the children 2i and 2i + 1.
#[derive(Debug, Clone, Copy)]
struct Tree {
    offset: usize,
    leaves: usize,
    first_cell: usize,
}

impl Tree {
    /// Where a cell's step is held.
    fn slot(self, cell: u32, leaf_bits: u32) -> usize {
        ((self.offset / 2) << leaf_bits) + cell as usize - self.first_cell
    }
}

/// The gradient is held as steps between cells, so a row changes two leaves.
pub(super) struct Forest {
    /// A leaf has 2 to this power of them.
    steps: Vec<i64>,
    leaf_bits: u32,
    nodes: Vec<Node>,
    trees: Vec<Tree>,
    roots: Vec<Node>,
    tree_of_cell: Vec<u16>,
}

impl Forest {
    /// Each block ends at one of the increasing `ends`.
    pub fn new(ends: &[u32], steps: impl Iterator<Item = (u32, i64)>) -> Self {
        let leaf_bits = if ends[ends.len() - 1] > MANY_CELLS { 4 } else { 0 };
        let (mut trees, mut tree_of_cell, mut size) = (Vec::new(), Vec::new(), 0);
        for (&end, tree) in ends.iter().zip(0..) {
            let first_cell = tree_of_cell.len();
            let leaves = (end as usize - first_cell).div_ceil(1 << leaf_bits).next_power_of_two();
            trees.push(Tree { offset: size, leaves, first_cell });
            tree_of_cell.resize(end as usize, tree);
            size += 2 * leaves;
        }
        let (mut nodes, mut held) = (vec![Node::default(); size], vec![0; (size / 2) << leaf_bits]);
        for (cell, step) in steps {
            held[trees[usize::from(tree_of_cell[cell as usize])].slot(cell, leaf_bits)] += step;
        }
        let build = |tree: &Tree| {
            let nodes = &mut nodes[tree.offset..][..2 * tree.leaves];
            let steps = held[(tree.offset / 2) << leaf_bits..].chunks_exact(1 << leaf_bits);
            nodes[tree.leaves..]
                .iter_mut()
                .zip(steps)
                .for_each(|(leaf, steps)| *leaf = Node::of(steps));
            for node in (1..tree.leaves).rev() {
                nodes[node] = nodes[2 * node].then(nodes[2 * node + 1]);
            }
            nodes[1]
        };
        let roots = trees.iter().map(build).collect();
        Self { steps: held, leaf_bits, nodes, trees, roots, tree_of_cell }
    }

    /// Raises the gradient from this cell on. Past the last cell there is nothing to raise.
    pub fn add(&mut self, cell: u32, step: i64) {
        let Some(&number) = self.tree_of_cell.get(cell as usize) else { return };
        let tree = self.trees[usize::from(number)];
        let (pairs, _) = self.nodes[tree.offset..][..2 * tree.leaves].as_chunks_mut::<2>();
        let (slot, bits) = (tree.slot(cell, self.leaf_bits), self.leaf_bits);
        self.steps[slot] += step;
        let mut node = tree.leaves + ((cell as usize - tree.first_cell) >> bits);
        let mut value = Node::of(&self.steps[slot >> bits << bits..][..1 << bits]);
        while node > 1 {
            let pair = &mut pairs[node / 2];
            pair[node % 2] = value;
            value = pair[0].then(pair[1]);
            node /= 2;
        }
        pairs[0][1] = value;
        self.roots[usize::from(number)] = value;
    }

    /// Reads a cell's step, which brings it into the cache.
    pub fn step_at(&self, cell: u32) -> i64 {
        let tree = self.trees[usize::from(self.tree_of_cell[cell as usize])];
        self.steps[tree.slot(cell, self.leaf_bits)]
    }

    /// The highest gradient in each block.
    pub fn heights(&self) -> impl Iterator<Item = i64> {
        let mut below = 0;
        self.roots.iter().map(move |root| {
            below += root.total;
            below - root.total + root.highest
        })
    }

    /// The first cell at which a block is highest. The padding past its last cell only repeats it.
    pub fn locate(&self, block: usize) -> u32 {
        let tree = self.trees[block];
        let nodes = &self.nodes[tree.offset..];
        let mut node = 1;
        while node < tree.leaves {
            node = 2 * node + usize::from(nodes[2 * node].highest < nodes[node].highest);
        }
        let mut cell = (tree.first_cell + ((node - tree.leaves) << self.leaf_bits)) as u32;
        let mut height = 0;
        for step in &self.steps[tree.slot(cell, self.leaf_bits)..] {
            height += step;
            if height == nodes[node].highest {
                break;
            }
            cell += 1;
        }
        cell
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wide_leaves_find_the_first_highest_cell_of_each_block() {
        let ends = [1, 40, 3000, MANY_CELLS + 77];
        let change = |k: u32| (k * 7919 % ends[3], i64::from(k * k % 23) - 11);
        let mut forest = Forest::new(&ends, (0..3000).map(change));
        (3000..6000).map(change).for_each(|(cell, step)| forest.add(cell, step));

        let mut gradient = vec![0; ends[3] as usize];
        (0..6000).map(change).for_each(|(cell, step)| gradient[cell as usize] += step);
        (1..gradient.len()).for_each(|cell| gradient[cell] += gradient[cell - 1]);
        let mut first = 0;
        for (block, (height, end)) in forest.heights().zip(ends).enumerate() {
            let best = (first..end).min_by_key(|&cell| -gradient[cell as usize]).unwrap();
            assert_eq!((height, forest.locate(block)), (gradient[best as usize], best));
            first = end;
        }
    }
}
