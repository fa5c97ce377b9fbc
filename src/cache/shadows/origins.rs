//! Remembers origins for the shadows. A `HIT` names none, but a shadow may miss where the live cache
//! hits.

use lru::LruCache;

use super::Request;
use crate::policy::Origin;

/// The most keys whose origins are remembered.
const MAX_KEYS: usize = 65_536;

/// The origins of the sampled keys that were requested last.
pub struct KnownOrigins(LruCache<u64, Origin>);

impl KnownOrigins {
    pub fn new() -> Self {
        Self(LruCache::unbounded())
    }

    /// Notes the request's origin, or fills it in.
    pub fn complete(&mut self, request: &Request) -> Request {
        if let Some(origin) = request.origin {
            self.0.put(request.fingerprint, origin);
        }
        if self.0.len() > MAX_KEYS {
            self.0.pop_lru();
        }
        Request {
            origin: self.0.get(&request.fingerprint).copied(),
            ..*request
        }
    }
}
