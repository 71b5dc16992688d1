//! This module keeps the gradient along one axis while rows enter and leave, with its maximum in
//! each block of cells.
//!
//! The *gradient* here is an integer for each *cell*, or position along the axis. It is stored as
//! *steps*, the differences between neighbouring cells, and a row adds a constant over a range of
//! cells. A *block* is a range of cells, and its *record* is the highest gradient seen in it so
//! far. To *settle* a block is to bring its tree up to date.

/// A `Node` summarises a stretch of steps.
#[derive(Debug, Clone, Copy, Default)]
struct Node {
    /// Holds the sum of the steps.
    total: i64,
    /// Holds the highest of their running totals.
    highest: i64,
}

impl Node {
    /// Returns the summary of this stretch followed by the next.
    fn then(self, next: Self) -> Self {
        Self {
            total: self.total + next.total,
            highest: self.highest.max(self.total + next.highest),
        }
    }

    /// Returns the summary of one or more steps.
    fn of(steps: &[i64]) -> Self {
        let single = |&step: &i64| Self { total: step, highest: step };
        steps[1..].iter().map(single).fold(single(&steps[0]), Self::then)
    }
}

/// Beyond this many cells the trees would leave the processor's cache, so a leaf takes 16 of them.
const MANY_CELLS: u32 = 4096;

/// A `Tree` says where a block's segment tree lies. Within it, node i has the children 2i and 2i +
/// 1.
#[derive(Debug, Clone, Copy)]
struct Tree {
    /// Holds the tree's first index among the forest's nodes.
    offset: usize,
    /// Counts the leaves, which are a power of two.
    leaves: usize,
    /// Holds the block's first cell.
    first_cell: usize,
}

impl Tree {
    /// Returns the index of a cell's step among the forest's steps.
    fn slot(self, cell: u32, leaf_bits: u32) -> usize {
        ((self.offset / 2) << leaf_bits) + cell as usize - self.first_cell
    }
}

/// A `Forest` has a segment tree for each block, which finds the block's highest gradient.
///
/// The gradient is held as steps between cells, so a row changes two leaves. Most blocks are far
/// from their record most of the time, so a tree is brought up to date only when it may matter.
pub(super) struct Forest {
    /// Holds each cell's gradient less that of the cell before, with padding after each block.
    steps: Vec<i64>,
    /// Sets the number of steps in a leaf, which is 2 to this power.
    leaf_bits: u32,
    /// Holds the nodes of all trees.
    nodes: Vec<Node>,
    /// Says where each block's tree lies.
    trees: Vec<Tree>,
    /// Holds each block's total, and its highest running total when its tree was last settled.
    roots: Vec<Node>,
    /// Holds the sum of each block's upward steps since it was last settled.
    rises: Vec<i64>,
    /// Lists each block's leaves that have changed since then.
    changed: Vec<Vec<u32>>,
    /// Holds the block of each cell.
    tree_of_cell: Vec<u16>,
}

impl Forest {
    /// Builds the forest from pairs of a cell and a step. Each block ends at one of the increasing
    /// `ends`.
    pub fn new(ends: &[u32], steps: impl Iterator<Item = (u32, i64)>) -> Self {
        let leaf_bits = if ends[ends.len() - 1] > MANY_CELLS { 4 } else { 0 };
        let mut trees = Vec::new();
        let mut tree_of_cell = Vec::new();
        let mut size = 0;
        for (&end, tree) in ends.iter().zip(0..) {
            let first_cell = tree_of_cell.len();
            let leaves = (end as usize - first_cell).div_ceil(1 << leaf_bits).next_power_of_two();
            trees.push(Tree { offset: size, leaves, first_cell });
            tree_of_cell.resize(end as usize, tree);
            size += 2 * leaves;
        }
        let mut nodes = vec![Node::default(); size];
        let mut held = vec![0; (size / 2) << leaf_bits];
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
            join_leaves(nodes);
            nodes[1]
        };
        let roots = trees.iter().map(build).collect();
        let rises = vec![0; ends.len()];
        let changed = vec![Vec::new(); ends.len()];
        Self { steps: held, leaf_bits, nodes, trees, roots, rises, changed, tree_of_cell }
    }

    /// Raises the gradient from this cell on. Past the last cell there is nothing to raise.
    pub fn add(&mut self, cell: u32, step: i64) {
        let Some(&block) = self.tree_of_cell.get(cell as usize) else { return };
        let block = usize::from(block);
        let tree = self.trees[block];
        self.steps[tree.slot(cell, self.leaf_bits)] += step;
        self.roots[block].total += step;
        self.rises[block] = self.rises[block].saturating_add(step.max(0));
        self.changed[block].push((cell - tree.first_cell as u32) >> self.leaf_bits);
    }

    /// Brings a block's tree up to date, and gives its highest running total.
    pub fn settle(&mut self, block: usize) -> i64 {
        let tree = self.trees[block];
        let bits = self.leaf_bits;
        let changed = &mut self.changed[block];
        let nodes = &mut self.nodes[tree.offset..][..2 * tree.leaves];
        let steps = &self.steps[(tree.offset / 2) << bits..];
        let is_much = changed.len() * 4 * tree.leaves.ilog2() as usize > tree.leaves;
        for leaf in changed.drain(..).map(|leaf| leaf as usize) {
            let mut node = tree.leaves + leaf;
            nodes[node] = Node::of(&steps[leaf << bits..][..1 << bits]);
            while node > 1 && !is_much {
                node /= 2;
                nodes[node] = nodes[2 * node].then(nodes[2 * node + 1]);
            }
        }
        if is_much {
            join_leaves(nodes);
        }
        self.roots[block] = nodes[1];
        self.rises[block] = 0;
        nodes[1].highest
    }

    /// Raises each block's record to its highest gradient, and calls `report` with the block and
    /// the new record wherever it rose.
    ///
    /// Returns an amount by which the gradient may still rise anywhere without breaking a record.
    pub fn break_records(
        &mut self,
        records: &mut [i64],
        mut report: impl FnMut(&Self, usize, i64),
    ) -> i64 {
        let mut below = 0;
        let mut slack = i64::MAX;
        for (block, record) in records.iter_mut().enumerate() {
            let root = self.roots[block];
            let rise = self.rises[block];
            let mut room = (*record - (below + root.highest)).saturating_sub(rise);
            // `room` is a lower bound on the distance to the record. The block is settled if that
            // bound is small beside its own uncertainty, since it would soon need another look.
            if room < rise {
                let height = below + self.settle(block);
                if height > *record {
                    *record = height;
                    report(self, block, height);
                }
                room = *record - height;
            }
            slack = slack.min(room);
            below += root.total;
        }
        slack
    }

    /// Returns the first cell at which a settled block is highest. The padding past its last cell
    /// only repeats it.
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

/// Fills in a tree above its leaves.
fn join_leaves(nodes: &mut [Node]) {
    for node in (1..nodes.len() / 2).rev() {
        nodes[node] = nodes[2 * node].then(nodes[2 * node + 1]);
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
        let mut steps = vec![0; ends[3] as usize];
        (0..3000).map(change).for_each(|(cell, step)| steps[cell as usize] += step);
        let mut records = [-9999; 4];
        let mut expected = [(-9999, 0); 4];
        let mut reported = expected;
        // The batches have both few and many changes, which are settled in different ways.
        for batch in (0..25).map(|k| 3000 + k * k * k..3000 + (k + 1) * (k + 1) * (k + 1)) {
            for (cell, step) in batch.map(change) {
                forest.add(cell, step % 5);
                steps[cell as usize] += step % 5;
            }
            let slack = forest.break_records(&mut records, |forest, block, height| {
                reported[block] = (height, forest.locate(block));
            });
            let mut height = 0;
            for (step, cell) in steps.iter().zip(0..) {
                height += step;
                let best = &mut expected[ends.partition_point(|&end| end <= cell)];
                if height > best.0 {
                    *best = (height, cell);
                }
                assert!(height + slack <= records[ends.partition_point(|&end| end <= cell)]);
            }
            assert_eq!(reported, expected);
        }
    }
}
