//! Reads memory through a pipe, so that a bad address gives an error instead of a segmentation
//! fault.

use std::io::{PipeReader, PipeWriter};
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, RawFd};

use super::policy::This;

/// Mangled class names for [`Peek::is_of_class`].
pub const UFS_DIR: &[u8; 22] = b"N2Fs3Ufs10UFSSwapDirE\0";
pub const ROCK_DIR: &[u8; 16] = b"N4Rock7SwapDirE\0";

pub struct Peek(PipeReader, PipeWriter);

impl Peek {
    pub fn new() -> Result<Self, String> {
        let (reader, writer) =
            std::io::pipe().map_err(|error| format!("cannot make a pipe: {error}"))?;
        Ok(Self(reader, writer))
    }

    pub fn descriptors(&self) -> [RawFd; 2] {
        [self.0.as_raw_fd(), self.1.as_raw_fd()]
    }

    pub fn at<T: Plain>(&self, object: This, offset: usize) -> Option<T> {
        let mut value = MaybeUninit::<T>::uninit();
        // SAFETY: `write` fails on a bad address, and any bytes make a valid `T`.
        unsafe {
            let written = libc::write(
                self.1.as_raw_fd(),
                object.wrapping_add(offset).cast(),
                size_of::<T>(),
            );
            let read = libc::read(
                self.0.as_raw_fd(),
                value.as_mut_ptr().cast(),
                written.try_into().ok()?,
            );
            (read as usize == size_of::<T>()).then(|| value.assume_init())
        }
    }

    /// Asks C++'s run-time type information whether `object` is of the class with that mangled name.
    pub fn is_of_class<const N: usize>(&self, object: This, name: &[u8; N]) -> bool {
        let vtable = self.at::<This>(object, 0);
        let type_info = vtable.and_then(|vtable| self.at(vtable.wrapping_sub(8), 0));
        let text = type_info.and_then(|type_info| self.at(type_info, 8));
        text.and_then(|text| self.at(text, 0)) == Some(*name)
    }
}

/// A type for which every bit pattern is valid.
pub trait Plain {}
impl Plain for i32 {}
impl Plain for This {}
impl<const N: usize> Plain for [u8; N] {}
