//! Reads the text files that DataFusion's CSV reader would refuse or misread.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::{Result, exec_err};
use datafusion::datasource::file_format::file_compression_type::FileCompressionType;

use super::arrays::Builder;
use super::columns::Notation;
use super::layout::Layout;
use super::rows::Rows;
use crate::tables::bytes::Reader;
use crate::tables::decoded::{BATCH_BYTES, Batches, Decode, Wanted};
use crate::tables::options::{TYPES, word_for};

#[derive(Debug)]
pub struct TextFile {
    pub layout: Arc<Layout>,
    pub notations: Arc<[Notation]>,
}

impl Decode for TextFile {
    fn compression(&self) -> FileCompressionType {
        self.layout.compression
    }

    fn batches(&self, file: Reader, wanted: Wanted) -> Result<Batches> {
        let (mut rows, notations) =
            (Rows::new(Arc::clone(&self.layout), file, true), Arc::clone(&self.notations));
        Ok(Box::new(move || next_batch(&mut rows, &notations, &wanted)))
    }
}

fn next_batch(
    rows: &mut Rows,
    notations: &[Notation],
    wanted: &Wanted,
) -> Result<Option<RecordBatch>> {
    let mut builders = Vec::from_iter(wanted.columns.iter().map(|&at| Builder::new(notations[at])));
    let (mut count, mut size) = (0, 0);
    while count < wanted.batch_size && size < BATCH_BYTES && rows.advance()? {
        for (place, (builder, &at)) in builders.iter_mut().zip(&wanted.columns).enumerate() {
            if builder.push(rows.value(at)).is_none() {
                return exec_err!(
                    "line {} has '{}' in column {}, which is not a {}",
                    rows.row.line,
                    rows.row.cell(at).chars().take(40).collect::<String>(),
                    wanted.schema.field(place).name(),
                    word_for(TYPES, &notations[at].kind).unwrap_or_default()
                );
            }
        }
        (count, size) = (count + 1, size + rows.lines.current().len());
    }
    wanted.batch(builders.into_iter().map(Builder::finish).collect::<Result<_>>()?, count)
}
