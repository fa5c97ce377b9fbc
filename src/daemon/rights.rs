//! Who may list and purge. Names are private, and the socket is open to every process of a proxy's
//! user, so the kernel's record of the peer decides.

use rustix::net::UCred;
use rustix::process::geteuid;
use tokio::task::spawn_blocking;
use uzers::os::unix::GroupExt;

pub const DENIED: &str =
    "only root, the daemon's user and members of names_group may list or purge; use sudo";

/// Whether the peer is root, the daemon's own user, or a member of the group with the id `group`.
pub async fn may_see_names(peer: Option<UCred>, group: Option<u32>) -> bool {
    match (peer, group) {
        (Some(peer), _) if peer.uid.is_root() || peer.uid == geteuid() => true,
        // The lookup may ask a directory service, so it runs on another thread.
        (Some(peer), Some(group)) => spawn_blocking(move || is_member(peer, group))
            .await
            .unwrap_or(false),
        _ => false,
    }
}

/// By the group of the peer's process, or by the system's database of users and groups.
fn is_member(peer: UCred, gid: u32) -> bool {
    let is_listed = || {
        let user = uzers::get_user_by_uid(peer.uid.as_raw())?;
        let has_user = |group: uzers::Group| group.members().contains(&user.name().into());
        Some(user.primary_group_id() == gid || uzers::get_group_by_gid(gid).is_some_and(has_user))
    };
    peer.gid.as_raw() == gid || is_listed() == Some(true)
}
