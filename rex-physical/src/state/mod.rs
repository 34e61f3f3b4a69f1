//! The data structures that operators keep between strata.

pub mod bag;
pub mod codec;
pub mod column;
pub mod csr;
pub mod exact_sum;
pub mod group_numbers;
pub mod groups;
mod id_table;
pub mod keys;
pub mod marks;
pub mod persist;
pub mod rows;
pub mod staging;

/// An encoded value or row; short ones need no allocation.
pub type Bytes = smallvec::SmallVec<[u8; 22]>;

/// The id of a key that is not there.
pub const NO_ID: u32 = u32::MAX;

/// How many items ahead a loop asks for the memory that it will need.
pub const LOOKAHEAD: usize = 32;

/// Starts loading `items[at]` into the cache. Any `at` is harmless.
#[inline(always)]
#[allow(unsafe_code)]
pub fn prefetch<T>(items: &[T], at: usize) {
    let address = items.as_ptr().wrapping_add(at);
    // SAFETY: a prefetch never faults and changes nothing that a program can see. Without it,
    // lookups in state larger than the cache wait for memory nearly one at a time.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        std::arch::x86_64::_mm_prefetch(address.cast(), std::arch::x86_64::_MM_HINT_T0);
    }
    let _ = address;
}

/// `table[index]` for each of `indices`, where the table may be larger than the cache.
#[inline]
pub fn look_up_all<'a, T: Copy, I: Copy>(
    table: &'a [T],
    indices: &'a [I],
    place: impl Fn(I) -> usize + 'a,
) -> impl Iterator<Item = T> + 'a {
    indices.iter().enumerate().map(move |(at, &index)| {
        prefetch(table, place(indices[(at + 2 * LOOKAHEAD).min(indices.len() - 1)]));
        table[place(index)]
    })
}

pub fn heap_size(bytes: &Bytes) -> usize {
    if bytes.spilled() { bytes.capacity() } else { 0 }
}

pub fn vec_size<T>(items: &Vec<T>) -> usize {
    items.capacity() * size_of::<T>()
}

/// Items regrouped by partition, each partition keeping their order.
pub struct Routed<T> {
    items: Vec<T>,
    ends: Vec<usize>,
}

impl<T: Copy + Default> Routed<T> {
    pub fn new(items: impl Iterator<Item = (usize, T)> + Clone, partitions: usize) -> Self {
        let mut ends = vec![0; partitions];
        items.clone().for_each(|(partition, _)| ends[partition] += 1);
        let total = starts_from_counts(&mut ends);
        let mut routed = vec![T::default(); total];
        for (partition, item) in items {
            routed[ends[partition]] = item;
            ends[partition] += 1;
        }
        Self { items: routed, ends }
    }

    pub fn partition(&self, partition: usize) -> &[T] {
        let start = partition.checked_sub(1).map_or(0, |before| self.ends[before]);
        &self.items[start..self.ends[partition]]
    }

    /// The partitions that got any item. Each thread begins at another, so that threads which
    /// lock them in turn do not queue behind one another.
    pub fn iter(&self) -> impl Iterator<Item = (usize, &[T])> {
        let count = self.ends.len();
        let first = rayon::current_thread_index().unwrap_or(0) * 4;
        (first..first + count)
            .map(move |turn| (turn % count, self.partition(turn % count)))
            .filter(|(_, items)| !items.is_empty())
    }
}

/// Turns each count into the sum of those before it, and returns the sum of all.
pub fn starts_from_counts(counts: &mut [usize]) -> usize {
    counts.iter_mut().fold(0, |start, count| start + std::mem::replace(count, start))
}
