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
}

/// Where a block's segment tree lies. Within it, node i has the children 2i and 2i + 1.
#[derive(Debug, Clone, Copy)]
struct Tree {
    offset: usize,
    leaves: usize,
    first_cell: usize,
}

/// The gradient is held as steps between cells, so a row changes two leaves.
pub(super) struct Forest {
    nodes: Vec<Node>,
    trees: Vec<Tree>,
    roots: Vec<Node>,
    tree_of_cell: Vec<u16>,
}

impl Forest {
    /// Each block ends at one of the increasing `ends`.
    pub fn new(ends: &[u32], steps: impl Iterator<Item = (u32, i64)>) -> Self {
        let (mut trees, mut tree_of_cell, mut size) = (Vec::new(), Vec::new(), 0);
        for (&end, tree) in ends.iter().zip(0..) {
            let first_cell = tree_of_cell.len();
            let leaves = (end as usize - first_cell).next_power_of_two();
            trees.push(Tree { offset: size, leaves, first_cell });
            tree_of_cell.resize(end as usize, tree);
            size += 2 * leaves;
        }
        let mut nodes = vec![Node::default(); size];
        for (cell, step) in steps {
            let tree = trees[usize::from(tree_of_cell[cell as usize])];
            let leaf = &mut nodes[tree.offset + tree.leaves + cell as usize - tree.first_cell];
            leaf.total += step;
            leaf.highest = leaf.total;
        }
        let build = |tree: &Tree| {
            let nodes = &mut nodes[tree.offset..];
            for node in (1..tree.leaves).rev() {
                nodes[node] = nodes[2 * node].then(nodes[2 * node + 1]);
            }
            nodes[1]
        };
        let roots = trees.iter().map(build).collect();
        Self { nodes, trees, roots, tree_of_cell }
    }

    /// Raises the gradient from this cell on. Past the last cell there is nothing to raise.
    pub fn add(&mut self, cell: u32, step: i64) {
        let Some(&number) = self.tree_of_cell.get(cell as usize) else { return };
        let tree = self.trees[usize::from(number)];
        let (pairs, _) = self.nodes[tree.offset..][..2 * tree.leaves].as_chunks_mut::<2>();
        let mut node = tree.leaves + cell as usize - tree.first_cell;
        let total = pairs[node / 2][node % 2].total + step;
        let mut value = Node { total, highest: total };
        while node > 1 {
            let pair = &mut pairs[node / 2];
            pair[node % 2] = value;
            value = pair[0].then(pair[1]);
            node /= 2;
        }
        pairs[0][1] = value;
        self.roots[usize::from(number)] = value;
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
        (tree.first_cell + node - tree.leaves) as u32
    }
}
