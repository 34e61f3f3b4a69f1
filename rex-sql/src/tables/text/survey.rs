//! One reading of a whole file, which finds its faults and what each column can be.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;

use datafusion::common::Result;
use futures::future::try_join_all;
use object_store::ObjectStoreExt;

use super::layout::Layout;
use super::rows::Rows;
use super::values::{Readings, is_missing_word, is_number, is_total_word, readings};
use crate::tables::bytes;
use crate::tables::files::TableFile;

/// No thread gets less of a file than this.
const PART_BYTES: u64 = 4 << 20;
const LINE_SEARCH_BYTES: u64 = 1 << 16;
/// In this many rows, the first two columns are searched for a value that they share.
const COMPARED_ROWS: u64 = 10_000;

/// A cell for a message.
#[derive(Clone)]
pub struct Example {
    pub file: Arc<str>,
    pub line: u64,
    pub cell: String,
}

#[derive(Clone)]
pub struct Seen {
    pub readings: Readings,
    pub has_values: bool,
    /// The most digits in a fraction of a second, if any cell has a time.
    pub precision: Option<usize>,
    /// The first cell that reads differently by one convention than by another.
    pub ambiguous: Option<Example>,
    /// The first cell that has a word such as `NA` or `Total`. It has no say in `readings`.
    pub word: Option<Example>,
    /// The first cell of text below values.
    pub odd: Option<Example>,
}

impl Default for Seen {
    fn default() -> Self {
        let readings = Readings::all();
        Self {
            readings,
            has_values: false,
            precision: None,
            ambiguous: None,
            word: None,
            odd: None,
        }
    }
}

impl Seen {
    #[inline]
    pub fn note(&mut self, cell: &str, example: impl Fn() -> Example) {
        if self.readings.is_empty() {
            return;
        }
        let found = readings(cell, self.readings, &mut self.precision);
        if found.is_empty() && (is_missing_word(cell) || is_total_word(cell)) {
            self.word.get_or_insert_with(example);
            return;
        }
        if found.is_empty() && self.has_values && !is_number(cell) {
            self.odd = Some(example());
        }
        if !found.intersects(Readings::INTEGER | Readings::EITHER_ORDER) {
            self.ambiguous.get_or_insert_with(example);
        }
        (self.readings, self.has_values) = (found, true);
    }

    pub fn add(&mut self, other: Self) {
        self.readings &= other.readings;
        self.has_values |= other.has_values;
        self.precision = self.precision.max(other.precision);
        self.ambiguous = self.ambiguous.take().or(other.ambiguous);
        self.word = self.word.take().or(other.word);
        self.odd = self.odd.take().or(other.odd);
    }

    pub fn is_empty(&self) -> bool {
        !self.has_values && self.word.is_none()
    }
}

pub struct Survey {
    pub columns: Vec<Seen>,
    pub rows: u64,
    lines: u64,
    /// Whether DataFusion's reader would find the same cells.
    pub is_tidy: bool,
    pub spans_lines: bool,
    pub first_two_overlap: bool,
    pub doubtful_comment: Option<u64>,
    /// The first cell of the last row, if it says that this is a sum.
    pub total: Option<Example>,
}

impl Survey {
    /// Gives nothing if the file is not in the encoding that was guessed.
    pub async fn of(
        file: &TableFile,
        layout: &Arc<Layout>,
        threads: usize,
    ) -> Result<Option<Self>> {
        let part = async |range: Range<u64>| {
            let (layout, name) = (Arc::clone(layout), file.name.as_str().into());
            let (store, is_start) = (&*file.store, range.start == 0);
            let reader = bytes::open(store, &file.meta, range, layout.compression).await?;
            bytes::read_with(reader, move |reader| {
                let mut rows = Rows::new(layout, reader, is_start);
                match Self::read(&mut rows, name) {
                    Err(_) if rows.lines.is_malformed && rows.layout.is_encoding_guessed => {
                        Ok(None)
                    }
                    survey => survey.map(Some),
                }
            })
            .await
        };
        // A cut within quotes makes the part before it fail, and only a whole reading counts lines.
        let ranges = ranges(file, layout, threads).await?;
        let parts = match ranges.len() {
            1 => None,
            _ => try_join_all(ranges.into_iter().map(part)).await.ok(),
        };
        let survey = match parts.and_then(|parts| parts.into_iter().collect::<Option<Vec<_>>>()) {
            Some(parts) => parts.into_iter().reduce(Self::followed_by),
            None => part(0..file.meta.size).await?,
        };
        if let Some((survey, graph)) = survey.as_ref().zip(layout.graph.as_ref()) {
            layout.last_line.map_or_else(|| graph.check_count(survey.rows), |_| Ok(()))?;
        }
        Ok(survey)
    }

    fn read(rows: &mut Rows, file: Arc<str>) -> Result<Self> {
        let (mut columns, mut has_null_words) = (vec![Seen::default(); rows.layout.width], false);
        let mut values: [HashSet<String>; 2] = Default::default();
        let example = |rows: &Rows, at: usize| {
            let cell = rows.row.cell(at).chars().take(40).collect();
            Example { file: Arc::clone(&file), line: rows.row.line, cell }
        };
        while rows.advance()? {
            for (at, seen) in columns.iter_mut().enumerate() {
                match rows.value(at) {
                    Some(cell) => seen.note(cell, || example(rows, at)),
                    None => has_null_words |= !rows.row.cell(at).is_empty(),
                }
            }
            if rows.count <= COMPARED_ROWS {
                let cells = values.iter_mut().zip(rows.row.filled());
                cells.for_each(|(values, cell)| values.extend([cell.to_owned()]));
            }
        }
        let is_total = rows.count > 1 && is_total_word(rows.row.cell(0));
        Ok(Self {
            columns,
            rows: rows.count,
            lines: rows.lines.number,
            is_tidy: rows.is_tidy && !rows.lines.has_bare_returns && !has_null_words,
            spans_lines: rows.spans_lines,
            first_two_overlap: !values[0].is_disjoint(&values[1]),
            doubtful_comment: rows.doubtful_comment,
            total: is_total.then(|| example(rows, 0)),
        })
    }

    fn followed_by(mut self, mut later: Self) -> Self {
        let examples = later
            .columns
            .iter_mut()
            .flat_map(|seen| [&mut seen.ambiguous, &mut seen.word, &mut seen.odd]);
        examples.chain([&mut later.total]).flatten().for_each(|example| example.line += self.lines);
        self.columns.iter_mut().zip(later.columns).for_each(|(seen, later)| seen.add(later));
        Self {
            rows: self.rows + later.rows,
            lines: self.lines + later.lines,
            is_tidy: self.is_tidy && later.is_tidy,
            spans_lines: self.spans_lines || later.spans_lines,
            doubtful_comment: self
                .doubtful_comment
                .or(later.doubtful_comment.map(|n| n + self.lines)),
            total: later.total,
            ..self
        }
    }
}

/// Parts of the file that each begin a line. The first has all that the layout was guessed from.
async fn ranges(file: &TableFile, layout: &Layout, threads: usize) -> Result<Vec<Range<u64>>> {
    let can_cut = !layout.compression.is_compressed()
        && layout.encoding == encoding_rs::UTF_8
        && layout.last_line.is_none()
        && layout.skip < 1000;
    let size = file.meta.size;
    let (parts, mut cuts) =
        (if can_cut { (size / PART_BYTES).min(threads as u64) } else { 1 }, vec![0]);
    for near in (1..parts).map(|part| size / parts * part) {
        let bytes =
            file.store.get_range(&file.meta.location, near..near + LINE_SEARCH_BYTES).await?;
        cuts.extend(memchr::memchr(b'\n', &bytes).map(|at| near + at as u64 + 1));
    }
    cuts.push(size);
    Ok(cuts.windows(2).map(|pair| pair[0]..pair[1]).collect())
}
