//! A slab allocator for keys, which needs no allocation or pointer for each key.

/// Cells grow in steps of 8 bytes up to this length, and of 128 above.
const FINE_UP_TO: usize = 256;
const NONE: u32 = u32::MAX;

/// Cells of one width. A free cell starts with the number of the next free one.
struct Slab {
    bytes: Vec<u8>,
    first_free: u32,
}

/// A handle is a key's length above its cell's number.
#[derive(Default)]
pub struct Arena {
    slabs: Vec<Slab>,
}

/// The slab for keys of this length, and the width of its cells.
fn class(length: usize) -> (usize, usize) {
    if length <= FINE_UP_TO {
        let steps = length.max(1).div_ceil(8);
        (steps, steps * 8)
    } else {
        let steps = length.div_ceil(128);
        (FINE_UP_TO / 8 + steps, steps * 128)
    }
}

/// The slab, offset and length of a key.
fn locate(handle: u64) -> (usize, usize, usize) {
    let length = (handle >> 32) as usize;
    let (slab, width) = class(length);
    (slab, handle as u32 as usize * width, length)
}

impl Arena {
    pub fn store(&mut self, key: &[u8]) -> u64 {
        let (slab, width) = class(key.len());
        if slab >= self.slabs.len() {
            self.slabs.resize_with(slab + 1, || Slab {
                bytes: Vec::new(),
                first_free: NONE,
            });
        }
        let Slab { bytes, first_free } = &mut self.slabs[slab];
        let cell = if *first_free == NONE {
            bytes.resize(bytes.len() + width, 0);
            bytes.len() / width - 1
        } else {
            let cell = *first_free as usize;
            *first_free = bytes[cell * width..]
                .first_chunk()
                .map_or(NONE, |next| u32::from_ne_bytes(*next));
            cell
        };
        bytes[cell * width..][..key.len()].copy_from_slice(key);
        (key.len() as u64) << 32 | cell as u64
    }

    pub fn get(&self, handle: u64) -> &[u8] {
        let (slab, offset, length) = locate(handle);
        &self.slabs[slab].bytes[offset..][..length]
    }

    pub fn release(&mut self, handle: u64) {
        let (slab, offset, _) = locate(handle);
        let Slab { bytes, first_free } = &mut self.slabs[slab];
        bytes[offset..][..4].copy_from_slice(&first_free.to_ne_bytes());
        *first_free = handle as u32;
    }
}
