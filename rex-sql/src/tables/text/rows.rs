//! The rows of a text file, without its title, header, comments and empty rows.

use std::sync::Arc;

use datafusion::common::{Result, exec_err};

use super::layout::Layout;
use super::lines::Lines;
use super::records::Record;
use crate::tables::bytes::Reader;

pub struct Rows {
    pub layout: Arc<Layout>,
    pub lines: Lines,
    /// The latest row.
    pub row: Record,
    spare: Record,
    skip: u64,
    awaits_header: bool,
    is_mirror_due: bool,
    pub count: u64,
    /// Whether DataFusion's reader would have found the same rows.
    pub is_tidy: bool,
    pub spans_lines: bool,
    /// The first comment that could as well have been a row.
    pub doubtful_comment: Option<u64>,
}

impl Rows {
    /// Unless `is_start`, the reader begins at a line below the header.
    pub fn new(layout: Arc<Layout>, reader: Reader, is_start: bool) -> Self {
        Self {
            lines: layout.lines(reader),
            row: Record::default(),
            spare: Record::default(),
            skip: if is_start { layout.skip } else { 0 },
            awaits_header: is_start && layout.header.is_some(),
            is_mirror_due: false,
            count: 0,
            is_tidy: layout.is_start_tidy,
            spans_lines: false,
            doubtful_comment: None,
            layout,
        }
    }

    /// Goes to the next row, and tells whether there is one.
    pub fn advance(&mut self) -> Result<bool> {
        let layout = &*self.layout;
        if std::mem::take(&mut self.is_mirror_due) {
            self.row.mirror(layout.graph.as_ref().is_some_and(|graph| graph.negates));
            return Ok(true);
        }
        while layout.last_line.is_none_or(|last| self.lines.number < last)
            && self.lines.advance()?
        {
            let (line, record) = (self.lines.current(), &mut self.spare);
            let is_title = self.lines.number <= self.skip;
            if layout.is_comment(line) {
                self.is_tidy &= is_title;
                if could_be_a_row(layout, line) {
                    self.doubtful_comment.get_or_insert(self.lines.number);
                }
                continue;
            }
            if is_title || line.is_empty() && !(layout.keeps_empty_rows && layout.width == 1) {
                continue;
            }
            // In one column, `""` is how a NULL is written.
            let is_quoted_null = layout.width == 1 && line == "\"\"";
            let only_pads = self.awaits_header && layout.dialect.splits_plainly(line);
            layout.dialect.read(&mut self.lines, record)?;
            self.spans_lines |= self.lines.number > record.line;
            if std::mem::take(&mut self.awaits_header) {
                self.is_tidy &= (record.is_tidy || only_pads) && record.len() == layout.width;
                continue;
            }
            let is_kept = is_quoted_null || layout.keeps_empty_rows && record.fits(layout.width);
            if record.used() == 0 && !is_kept || repeats_header(layout, record) {
                self.is_tidy = false;
                continue;
            }
            layout.graph.iter().try_for_each(|graph| graph.remove_tag(record))?;
            check_width(layout, record)?;
            self.is_tidy &= record.is_tidy && record.len() == layout.width;
            if let Some(graph) = &layout.graph {
                self.is_mirror_due = graph.check(record)?;
            }
            std::mem::swap(&mut self.row, record);
            self.count += 1;
            return Ok(true);
        }
        Ok(false)
    }

    /// A cell of the latest row, unless it is NULL.
    #[inline]
    pub fn value(&self, column: usize) -> Option<&str> {
        Some(self.row.cell(column)).filter(|cell| !cell.is_empty() && *cell != self.layout.null)
    }
}

/// Files that were joined end to end have their header again.
fn repeats_header(layout: &Layout, record: &Record) -> bool {
    let header = layout.header.as_ref().filter(|header| header.len() > 1);
    header.is_some_and(|header| record.cells().eq(header.iter().map(String::as_str)))
}

fn could_be_a_row(layout: &Layout, comment: &str) -> bool {
    layout.comments.are_guessed
        && layout.dialect.delimiter.count(comment) == layout.width
        && comment.as_bytes().get(1).is_some_and(u8::is_ascii_alphanumeric)
        && comment.bytes().any(|byte| byte.is_ascii_digit())
}

fn check_width(layout: &Layout, record: &Record) -> Result<()> {
    let (line, fields, width) = (record.line, record.len(), layout.width);
    let unit = if fields == 1 { "field" } else { "fields" };
    match &layout.graph {
        _ if record.fits(width) => Ok(()),
        Some(_) => {
            exec_err!("line {line} has {fields} {unit}, but an edge of this file has {width}")
        }
        None => exec_err!(
            "line {line} has {fields} {unit}, but line {} has {width}; mend it, or give the option \
             delimiter, skip or last_line",
            layout.skip + 1
        ),
    }
}
