//! The evictd line protocol.
