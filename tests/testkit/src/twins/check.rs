//! Whether a reply is right: its status, version, range and every byte.

use std::ops::RangeInclusive;

use anyhow::{Context, Result, bail, ensure};

use super::origin::VERSION_HEADER;
use super::site::Site;
use super::traffic::{Ask, Request};
use crate::http::Response;

/// `versions` are those that may be served.
pub fn check(
    site: &Site,
    request: &Request,
    reply: &Response,
    versions: RangeInclusive<u64>,
) -> Result<()> {
    let Request { object, ask, .. } = request;
    let range = match (reply.status, ask) {
        // Squid answers 404 if it had no copy.
        (200 | 404, Ask::Purge) | (304, Ask::IfChanged) => return Ok(()),
        (200, Ask::Head) => 0..0,
        // A proxy may ignore a range or a condition.
        (200, _) => 0..object.size,
        (206, Ask::Range(range)) => {
            let stated = reply.head.header("Content-Range").unwrap_or_default();
            let start = format!("bytes {}-{}/", range.start, range.end - 1);
            ensure!(stated.starts_with(&start), "the wrong range, {stated:?}");
            range.clone()
        }
        (status, _) => bail!("status {status}"),
    };
    let version = reply
        .head
        .header(VERSION_HEADER)
        .context("no version")?
        .parse()?;
    ensure!(
        versions.contains(&version),
        "version {version}, not one of {versions:?}"
    );

    let fragment = object.includes.map(|id| site.object(id));
    let included = fragment.iter().flat_map(|it| it.content(0, 0, 0..it.size));
    let mut rest = reply.body.as_slice();
    for piece in included.chain(object.content(version, request.served_variant(), range)) {
        let at = reply.body.len() - rest.len();
        rest = (rest.strip_prefix(piece)).with_context(|| {
            format!(
                "a body of {} bytes, wrong or cut off after {at}",
                reply.body.len()
            )
        })?;
    }
    ensure!(
        rest.is_empty(),
        "a body that is {} bytes too long",
        rest.len()
    );
    Ok(())
}
