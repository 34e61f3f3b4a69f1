//! The beginning of a SequenceFile.

use std::io::{self, Read};

use datafusion::common::{DataFusionError, Result, exec_datafusion_err, exec_err};

use super::codec::{self, Codec};
use super::writable::{Writable, read_array, read_counted, read_length, write_counted};

const MAGIC: [u8; 3] = *b"SEQ";
/// The only one that Hadoop has written since 2007.
const VERSION: u8 = 6;

/// In the place of a record's length, it says that the file's marker follows.
pub const SYNC: [u8; 4] = [0xFF; 4];

#[derive(Clone, Copy, Debug)]
pub enum Compression {
    None,
    /// Of each value.
    Record(Codec),
    Block(Codec),
}

#[derive(Debug)]
pub struct Header {
    pub key: Writable,
    pub value: Writable,
    pub compression: Compression,
    pub marker: [u8; 16],
}

/// Says where reading failed.
pub fn failed(place: &str, error: io::Error) -> DataFusionError {
    match error.kind() {
        io::ErrorKind::UnexpectedEof => exec_datafusion_err!("it is cut short in {place}"),
        io::ErrorKind::InvalidData => exec_datafusion_err!("it is damaged in {place}: {error}"),
        _ => exec_datafusion_err!("{error}, in {place}"),
    }
}

impl Header {
    pub fn read(file: &mut impl Read) -> Result<Self> {
        let failed = |error| failed("its header", error);
        let [magic @ .., version] = read_array::<4>(file).map_err(failed)?;
        if magic != MAGIC {
            return exec_err!("it is not a SequenceFile");
        }
        if version != VERSION {
            return exec_err!("it is a SequenceFile of version {version}; only {VERSION} is read");
        }
        let key = Writable::named(&read_text(file).map_err(failed)?);
        let value = Writable::named(&read_text(file).map_err(failed)?);
        let compression = match read_array(file).map_err(failed)? {
            [0, 0] => Compression::None,
            [1, 0] => Compression::Record(codec_of(&read_text(file).map_err(failed)?)?),
            [1, 1] => Compression::Block(codec_of(&read_text(file).map_err(failed)?)?),
            _ => return exec_err!("it is damaged in its header: its compression is unknown"),
        };
        // The names and values of its metadata.
        for _ in 0..2 * read_length(file).map_err(failed)? {
            read_counted(file).map_err(failed)?;
        }
        Ok(Self { key, value, compression, marker: read_array(file).map_err(failed)? })
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        out.extend(MAGIC);
        out.push(VERSION);
        write_counted(self.key.class().as_bytes(), out);
        write_counted(self.value.class().as_bytes(), out);
        match self.compression {
            Compression::None => out.extend([0, 0]),
            Compression::Record(codec) | Compression::Block(codec) => {
                out.extend([1, matches!(self.compression, Compression::Block(_)).into()]);
                write_counted(codec.class().as_bytes(), out);
            }
        }
        let metadata_count = 0_u32;
        out.extend(metadata_count.to_be_bytes());
        out.extend(self.marker);
    }
}

fn read_text(file: &mut impl Read) -> io::Result<String> {
    Ok(String::from_utf8_lossy(&read_counted(file)?).into_owned())
}

fn codec_of(class: &str) -> Result<Codec> {
    Codec::of_class(class).ok_or_else(|| {
        exec_datafusion_err!("its codec is {class}, and only {} are read", codec::NAMES)
    })
}
