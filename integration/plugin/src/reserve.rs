//! The size of the reserve of victims that Varnish's module keeps, which the simulator models too.

/// The bytes of a storage of `size` that are free or held by victims. They have to cover what is
/// stored while the daemon answers, and without an overdraft also a large reply. Up to 64 MiB that
/// leaves no room unused, as the 8,192 victims that may wait take at least that much of a file storage.
pub fn reserve_bytes(size: u64, has_overdraft: bool) -> u64 {
    let least = if has_overdraft { 512 << 10 } else { 64 << 20 };
    (size / 32).clamp(least, 1 << 30).min(size / 8)
}
