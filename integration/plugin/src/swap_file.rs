//! The metadata at the start of a file in one of Squid's ufs, aufs or diskd directories.

use std::io::Read;

/// A file's first byte. The length of the metadata follows, then type-length-value fields.
const MAGIC: u8 = 3;
/// The field type `STORE_META_KEY_MD5`.
const KEY_FIELD: u8 = 3;
/// The field type `STORE_META_URL`.
const URL_FIELD: u8 = 4;
/// The field type `STORE_META_VARY_HEADERS`.
const VARY_FIELD: u8 = 8;
/// A file with more metadata is taken to be foreign.
const MAX_METADATA_BYTES: usize = 256 * 1024;

#[derive(Default)]
pub struct SwapMetadata {
    pub key: u128,
    pub url: Vec<u8>,
    /// The request headers that select this variant, as `name="value", name`; empty without Vary.
    pub vary: Vec<u8>,
}

impl SwapMetadata {
    /// `None` if the file is not Squid's.
    pub fn read(mut source: impl Read) -> Option<Self> {
        let mut prefix = [0; 5];
        source.read_exact(&mut prefix).ok()?;
        let (MAGIC, length @ ..=MAX_METADATA_BYTES, _) = field_head(&prefix)? else {
            return None;
        };
        let mut fields = vec![0; length.checked_sub(prefix.len())?];
        source.read_exact(&mut fields).ok()?;

        let (mut metadata, mut rest) = (Self::default(), fields.as_slice());
        while let Some((kind, length, after)) = field_head(rest) {
            let value;
            (value, rest) = after.split_at_checked(length)?;
            let text = value.strip_suffix(b"\0").unwrap_or(value);
            match kind {
                KEY_FIELD => metadata.key = u128::from_be_bytes(value.try_into().ok()?),
                URL_FIELD => metadata.url = text.to_vec(),
                VARY_FIELD => metadata.vary = text.to_vec(),
                _ => {}
            }
        }
        Some(metadata)
    }
}

fn field_head(bytes: &[u8]) -> Option<(u8, usize, &[u8])> {
    let (&kind, rest) = bytes.split_first()?;
    let (length, rest) = rest.split_first_chunk()?;
    Some((kind, i32::from_ne_bytes(*length).try_into().ok()?, rest))
}
