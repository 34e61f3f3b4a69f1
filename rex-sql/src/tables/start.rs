//! The beginning of a file, which tells its format.

use std::io::Read;

use datafusion::common::{Result, plan_datafusion_err, plan_err};
use datafusion::datasource::file_format::file_compression_type::FileCompressionType;
use encoding_rs::{Encoding, UTF_8};
use object_store::ObjectStoreExt;

use super::bytes;
use super::files::TableFile;
use super::options::{Format, Options};
use super::text::{MAX_ROW_BYTES, encoding, graphs};

/// How much of a text file decides its delimiter and header, unless its lines are very long.
const SAMPLE_BYTES: u64 = 1 << 20;
const SAMPLE_LINES: usize = 3;

pub struct Start {
    pub format: Format,
    pub compression: FileCompressionType,
    /// What the user or the file says.
    pub encoding: Option<&'static Encoding>,
    sample: Vec<u8>,
    is_whole: bool,
}

impl Start {
    pub async fn of(file: &TableFile, options: &Options) -> Result<Self> {
        let (store, meta) = (&*file.store, &file.meta);
        let magic = match (meta.size, options.format) {
            // A job that wrote nothing leaves such a file, and its columns are known.
            (0, Some(Format::Lines | Format::KeyValue)) => Default::default(),
            (0, _) => return plan_err!("it has no rows"),
            (size, _) => store.get_range(&meta.location, 0..size.min(10)).await?,
        };
        let compression = bytes::compression_of(&magic);
        let binary = match &magic[..] {
            [b'P', b'A', b'R', b'1', ..] => Some(Format::Parquet),
            [b'A', b'R', b'R', b'O', b'W', b'1', ..] | [0xFF, 0xFF, 0xFF, 0xFF, ..] => {
                Some(Format::Arrow)
            }
            [b'S', b'E', b'Q', 1..=6, ..] => Some(Format::Sequence),
            [b'P', b'K', 3, 4, ..] | [0xD0, 0xCF, 0x11, 0xE0, ..] => {
                return plan_err!(
                    "it is a workbook or a zip archive; unpack it, or save it as CSV"
                );
            }
            _ => None,
        };
        let (format, sample) = (Format::Delimited, Vec::new());
        let mut start = Self { format, compression, encoding: None, sample, is_whole: true };
        if let Some(format) = options.format.or(binary).filter(|format| !format.is_sampled()) {
            return Ok(Self { format, ..start });
        }
        let reader = bytes::open(store, meta, 0..meta.size, compression).await?;
        (start.sample, start.is_whole) = bytes::read_with(reader, sample_of).await?;
        start.encoding = options.encoding.or_else(|| encoding::marked(&start.sample));
        let text = start.text(start.encoding.unwrap_or(UTF_8));
        if let Some(at) = text.find('\0') {
            let line = 1 + text[..at].matches('\n').count();
            return plan_err!(
                "it is not Parquet, Arrow, or text in a known encoding: line {line} has a NUL"
            );
        }
        let is_json = text.trim_start().starts_with('{').then_some(Format::Json);
        start.format = match options.format.or(is_json).or_else(|| graphs::format_of(&text)) {
            Some(format) => format,
            None if file.is_named(".json") => {
                return plan_err!("it is not JSON Lines, which has one object on each line");
            }
            None => Format::Delimited,
        };
        Ok(start)
    }

    /// Its whole lines.
    pub fn text(&self, encoding: &'static Encoding) -> String {
        let mut text = encoding.decode_with_bom_removal(&self.sample).0.into_owned();
        if let Some(end) = text.rfind(['\n', '\r']).filter(|_| !self.is_whole) {
            text.truncate(end + 1);
        }
        text
    }
}

fn sample_of(mut reader: bytes::Reader) -> Result<(Vec<u8>, bool)> {
    let (mut sample, mut lines) = (Vec::new(), 0);
    loop {
        let read = reader.by_ref().take(SAMPLE_BYTES).read_to_end(&mut sample);
        let read =
            read.map_err(|error| plan_datafusion_err!("it is damaged or cut short: {error}"))?;
        lines += memchr::memchr2_iter(b'\n', b'\r', &sample[sample.len() - read..]).count();
        let is_whole = (read as u64) < SAMPLE_BYTES;
        if is_whole || lines >= SAMPLE_LINES || sample.len() > MAX_ROW_BYTES {
            return Ok((sample, is_whole));
        }
    }
}
