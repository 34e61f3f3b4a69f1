//! Hadoop's compression codecs.

use std::io::{self, BufRead, Cursor, Read, Write};

use super::writable::{MOST_BYTES, damaged, read_bytes, read_length};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Codec {
    Deflate,
    Gzip,
    Bzip2,
    Zstd,
    Snappy,
    Lz4,
}

const PACKAGE: &str = "org.apache.hadoop.io.compress.";

/// Each with its name in an option, and its class. The first of a codec's classes is written.
const CODECS: &[(Codec, &str, &str)] = &[
    (Codec::Deflate, "deflate", "DefaultCodec"),
    (Codec::Deflate, "deflate", "DeflateCodec"),
    (Codec::Gzip, "gzip", "GzipCodec"),
    (Codec::Bzip2, "bzip2", "BZip2Codec"),
    (Codec::Zstd, "zstd", "ZStandardCodec"),
    (Codec::Snappy, "snappy", "SnappyCodec"),
    (Codec::Lz4, "lz4", "Lz4Codec"),
];

pub const NAMES: &str = "deflate, gzip, bzip2, zstd, snappy and lz4";

/// Even if it does not compress, it fits the 256 KiB that Hadoop has for a chunk.
const CHUNK_BYTES: usize = 128 << 10;

/// Snappy and LZ4 give no more for a byte.
const MOST_EXPANSION: usize = 256;

impl Codec {
    pub fn named(name: &str) -> Option<Self> {
        CODECS.iter().find(|codec| codec.1.eq_ignore_ascii_case(name)).map(|codec| codec.0)
    }

    pub fn of_class(class: &str) -> Option<Self> {
        let class = class.strip_prefix(PACKAGE)?;
        CODECS.iter().find(|codec| codec.2 == class).map(|codec| codec.0)
    }

    pub fn class(self) -> String {
        let class = CODECS.iter().find(|codec| codec.0 == self).map(|codec| codec.2);
        format!("{PACKAGE}{}", class.unwrap_or_default())
    }

    pub fn reader<'a>(
        self,
        packed: impl BufRead + Send + 'a,
    ) -> io::Result<Box<dyn Read + Send + 'a>> {
        let chunks = |packed, unpack| Chunks { packed, unpack, owed: 0, chunk: Cursor::default() };
        Ok(match self {
            Self::Deflate => Box::new(flate2::bufread::ZlibDecoder::new(packed)),
            Self::Gzip => Box::new(flate2::bufread::MultiGzDecoder::new(packed)),
            Self::Bzip2 => Box::new(bzip2::bufread::MultiBzDecoder::new(packed)),
            Self::Zstd => Box::new(zstd::Decoder::with_buffer(packed)?),
            Self::Snappy => Box::new(chunks(packed, unpack_snappy)),
            Self::Lz4 => Box::new(chunks(packed, unpack_lz4)),
        })
    }

    pub fn decompress(self, packed: &[u8]) -> io::Result<Vec<u8>> {
        let mut plain = Vec::new();
        // Given no bytes, some of Hadoop's compressors write none.
        if !packed.is_empty() {
            let read = self.reader(packed)?.take(MOST_BYTES as u64 + 1).read_to_end(&mut plain);
            read.map_err(|error| damaged(&format!("it cannot be decompressed ({error})")))?;
        }
        if plain.len() > MOST_BYTES { Err(damaged("it expands to above 1 GiB")) } else { Ok(plain) }
    }

    pub fn compress(self, plain: &[u8]) -> io::Result<Vec<u8>> {
        match self {
            Self::Deflate => {
                let mut encoder = flate2::write::ZlibEncoder::new(Vec::new(), Default::default());
                encoder.write_all(plain).and_then(|()| encoder.finish())
            }
            Self::Gzip => {
                let mut encoder = flate2::write::GzEncoder::new(Vec::new(), Default::default());
                encoder.write_all(plain).and_then(|()| encoder.finish())
            }
            Self::Bzip2 => {
                let mut encoder = bzip2::write::BzEncoder::new(Vec::new(), Default::default());
                encoder.write_all(plain).and_then(|()| encoder.finish())
            }
            Self::Zstd => zstd::bulk::compress(plain, zstd::DEFAULT_COMPRESSION_LEVEL),
            Self::Snappy => {
                in_chunks(plain, |chunk| Ok(snap::raw::Encoder::new().compress_vec(chunk)?))
            }
            Self::Lz4 => in_chunks(plain, |chunk| Ok(lz4_flex::block::compress(chunk))),
        }
    }
}

fn in_chunks(plain: &[u8], pack: fn(&[u8]) -> io::Result<Vec<u8>>) -> io::Result<Vec<u8>> {
    let mut out = if plain.is_empty() { vec![0; 4] } else { Vec::new() };
    for chunk in plain.chunks(CHUNK_BYTES) {
        let packed = pack(chunk)?;
        out.extend((chunk.len() as u32).to_be_bytes());
        out.extend((packed.len() as u32).to_be_bytes());
        out.extend(packed);
    }
    Ok(out)
}

/// Hadoop's framing of Snappy and LZ4: a plain length, and then chunks that add up to it, each
/// after its packed length.
struct Chunks<R> {
    packed: R,
    unpack: fn(&[u8], &mut [u8]) -> io::Result<usize>,
    /// Of the latest plain length.
    owed: usize,
    chunk: Cursor<Vec<u8>>,
}

fn unpack_snappy(packed: &[u8], plain: &mut [u8]) -> io::Result<usize> {
    Ok(snap::raw::Decoder::new().decompress(packed, plain)?)
}

fn unpack_lz4(packed: &[u8], plain: &mut [u8]) -> io::Result<usize> {
    lz4_flex::block::decompress_into(packed, plain).map_err(io::Error::other)
}

impl<R: BufRead> Read for Chunks<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.chunk.fill_buf()?.is_empty() {
            if self.owed == 0 && self.packed.fill_buf()?.is_empty() {
                return Ok(0);
            }
            if self.owed == 0 {
                self.owed = read_length(&mut self.packed)?;
                continue;
            }
            let (length, mut packed) = (read_length(&mut self.packed)?, Vec::new());
            read_bytes(&mut self.packed, length, &mut packed)?;
            let mut plain = vec![0; self.owed.min(length.saturating_mul(MOST_EXPANSION))];
            let length = (self.unpack)(&packed, &mut plain)?;
            plain.truncate(length);
            (self.owed, self.chunk) = (self.owed - length, Cursor::new(plain));
        }
        self.chunk.read(buffer)
    }
}
