//! The results of the shadows and of the tuner.

#[derive(Clone, Debug, PartialEq)]
pub struct Leader {
    pub policy: String,
    /// A clause for people to read.
    pub reason: String,
    pub changes: u64,
}

/// What a shadow would have saved on the requests since it started.
#[derive(Clone, Debug, PartialEq)]
pub struct ShadowStats {
    pub policy: String,
    pub requests: u64,
    pub hit_ratio: Estimate,
    pub byte_hit_ratio: Estimate,
    /// Absent until a latency has been reported.
    pub delay_savings: Option<Estimate>,
    /// The requests and the bytes that it would have cost the origin beyond what the live cache did.
    pub extra_at_origin: [f64; 2],
    /// The bytes of the replies that the stock proxy would have given up for needing too many victims.
    pub abandoned_bytes: f64,
}

impl ShadowStats {
    /// Hit ratio, byte hit ratio and delay savings, once there has been a request.
    pub fn measures(&self) -> [Option<Estimate>; 3] {
        [
            Some(self.hit_ratio),
            Some(self.byte_hit_ratio),
            self.delay_savings,
        ]
        .map(|estimate| estimate.filter(|_| self.requests > 0))
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Estimate {
    pub value: f64,
    /// Half the width of the 95% interval due to sampling; zero while every key is followed.
    pub error: f64,
    /// The live cache's true ratio on the same requests.
    pub live: f64,
}
