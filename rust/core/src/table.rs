//! This module stores rectangles, points and lists of lists in flat vectors.

use std::ops::Index;

use crate::Span;
use crate::radix::{bits, sort_bits};

/// A `Table` holds rows of equal length, with an item for each axis.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Table<T> {
    /// Counts the items in a row.
    axes: usize,
    /// Holds the rows end to end.
    items: Vec<T>,
}

/// `Rectangles` have a span on each axis, of atoms or of cells.
pub type Rectangles = Table<Span>;
/// `Points` have a cell on each axis.
pub(crate) type Points = Table<u32>;

impl<T: Copy> Table<T> {
    /// Returns a table without rows.
    pub fn new(axes: usize) -> Self {
        Self::from_items(axes, Vec::new())
    }

    /// Builds a table from its rows, given end to end.
    pub fn from_items(axes: usize, items: Vec<T>) -> Self {
        assert!(axes > 0 && items.len().is_multiple_of(axes));
        Self { axes, items }
    }

    /// Builds a table from a column for each axis.
    pub fn from_columns(mut columns: Vec<Vec<T>>) -> Self {
        let axes = columns.len();
        if axes == 1 {
            return Self::from_items(1, columns.swap_remove(0));
        }
        let mut items = Vec::with_capacity(axes * columns[0].len());
        for row in 0..columns[0].len() {
            items.extend(columns.iter().map(|column| column[row]));
        }
        Self { axes, items }
    }

    /// Returns the number of axes.
    pub fn axes(&self) -> usize {
        self.axes
    }

    /// Returns the number of rows.
    pub fn len(&self) -> usize {
        self.items.len() / self.axes
    }

    /// Returns whether there are no rows.
    pub fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    /// Returns the rows end to end.
    pub fn items(&self) -> &[T] {
        &self.items
    }

    /// Iterates over the rows.
    pub fn iter(&self) -> std::slice::ChunksExact<'_, T> {
        self.items.chunks_exact(self.axes)
    }

    /// Iterates over every row's item on one axis.
    pub fn column(&self, axis: usize) -> impl ExactSizeIterator<Item = T> + Clone {
        self.iter().map(move |row| row[axis])
    }

    /// Adds a row at the end.
    pub fn push(&mut self, row: impl IntoIterator<Item = T>) {
        self.items.extend(row);
        debug_assert!(self.items.len().is_multiple_of(self.axes));
    }

    /// Adds the rows of another table, which has as many axes, at the end.
    pub fn append(&mut self, other: &Self) {
        self.items.extend_from_slice(&other.items);
    }

    /// Returns a table of the rows with these numbers, in the order given.
    pub fn select(&self, rows: impl IntoIterator<Item = usize>) -> Self {
        let rows = rows.into_iter();
        let mut items = Vec::with_capacity(rows.size_hint().0 * self.axes);
        match self.axes {
            1 => items.extend(rows.map(|row| self.items[row])),
            _ => rows.for_each(|row| self[row].iter().for_each(|&item| items.push(item))),
        }
        Self { axes: self.axes, items }
    }

    /// Converts each item, given its axis.
    pub fn map<U: Copy>(&self, convert: impl Fn(usize, T) -> U) -> Table<U> {
        let mut axis = self.axes - 1;
        let items = self.items.iter().map(|&item| {
            axis = if axis + 1 == self.axes { 0 } else { axis + 1 };
            convert(axis, item)
        });
        Table { axes: self.axes, items: items.collect() }
    }
}

impl<T> Index<usize> for Table<T> {
    type Output = [T];

    /// Returns the items of one row.
    fn index(&self, row: usize) -> &[T] {
        &self.items[row * self.axes..][..self.axes]
    }
}

impl Rectangles {
    /// Returns one past the last position that a rectangle holds on the axis.
    pub(crate) fn extent(&self, axis: usize) -> usize {
        self.column(axis).map(|span| span.end as usize).max().unwrap_or(0)
    }

    /// Returns the rows' numbers in the rows' lexicographic order, with a list for each set of
    /// equal rows.
    pub(crate) fn sorted_groups(&self) -> Lists<u32> {
        // A key packs as many leading ends as fit above the row's number.
        let row_bits = bits(self.len() as u64);
        let end_bits = bits(self.items.iter().map(|span| span.end).max().unwrap_or(1).into());
        let packed = usize::min(2 * self.axes, ((u64::BITS - row_bits) / end_bits) as usize);
        let key = |(row, number): (&[Span], u64)| {
            let ends = (0..packed)
                .map(|end| if end % 2 == 0 { row[end / 2].start } else { row[end / 2].end });
            ends.fold(0, |key, end| key << end_bits | u64::from(end)) << row_bits | number
        };
        let mut keys: Vec<u64> = self.iter().zip(0..).map(key).collect();
        sort_bits(&mut keys, row_bits, row_bits + packed as u32 * end_bits);

        let mut items: Vec<u32> =
            keys.iter().map(|key| (key & ((1 << row_bits) - 1)) as u32).collect();
        let mut starts = Vec::with_capacity(self.len() + 1);
        let mut start = 0;
        for tied in keys.chunk_by(|a, b| a >> row_bits == b >> row_bits) {
            starts.push(start);
            if tied.len() > 1 && packed < 2 * self.axes {
                let rows = &mut items[start..start + tied.len()];
                rows.sort_by_key(|&row| &self[row as usize]);
                let differs =
                    |place: &usize| self[rows[place - 1] as usize] != self[rows[*place] as usize];
                starts.extend((1..rows.len()).filter(differs).map(|place| start + place));
            }
            start += tied.len();
        }
        starts.push(start);
        Lists { starts, items }
    }
}

/// `Lists` are lists of any lengths, stored end to end.
#[derive(Debug, Clone)]
pub(crate) struct Lists<T> {
    /// Says where each list starts among the items, and finally where the last one ends.
    pub starts: Vec<usize>,
    /// Holds the items of all lists.
    pub items: Vec<T>,
}

impl<T: Copy + Default> Lists<T> {
    /// Sorts `(list, item)` pairs into `count` lists, keeping their order within each.
    pub fn bucket(count: usize, pairs: impl Iterator<Item = (usize, T)> + Clone) -> Self {
        let mut starts = vec![0; count + 2];
        pairs.clone().for_each(|(list, _)| starts[list + 2] += 1);
        for list in 2..starts.len() {
            starts[list] += starts[list - 1];
        }
        let mut items = vec![T::default(); starts[count + 1]];
        pairs.for_each(|(list, item)| {
            items[starts[list + 1]] = item;
            starts[list + 1] += 1;
        });
        starts.pop();
        Self { starts, items }
    }

    /// Ends the list that holds the items pushed since the last call.
    pub fn close_list(&mut self) {
        self.starts.push(self.items.len());
    }

    /// Returns the number of lists.
    pub fn len(&self) -> usize {
        self.starts.len() - 1
    }

    /// Iterates over the lists.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &[T]> + Clone {
        self.starts.windows(2).map(|list| &self.items[list[0]..list[1]])
    }
}

impl<T> Index<usize> for Lists<T> {
    type Output = [T];

    /// Returns the items of one list.
    fn index(&self, list: usize) -> &[T] {
        &self.items[self.starts[list]..self.starts[list + 1]]
    }
}
