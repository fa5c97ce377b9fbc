//! Notifications to systemd. Without systemd they do nothing.

use std::time::Duration;

use sd_notify::NotifyState;

use super::timer::Timer;

pub fn ready(status: &str) {
    notify(&[
        NotifyState::Ready,
        NotifyState::Status(&status.replace(char::is_control, " ")),
    ]);
}

pub fn reloading() {
    // `Type=notify-reload` needs the time, to tell this reload from an earlier one.
    let now = NotifyState::monotonic_usec_now();
    notify(
        &[NotifyState::Reloading]
            .into_iter()
            .chain(now)
            .collect::<Vec<_>>(),
    );
}

pub fn stopping() {
    notify(&[NotifyState::Stopping]);
}

/// Runs on the event loop that serves the proxies, so that systemd restarts the daemon if the loop
/// hangs.
pub async fn feed_watchdog(mut timer: Timer) {
    let mut microseconds = 0;
    if !sd_notify::watchdog_enabled(false, &mut microseconds) {
        return;
    }
    loop {
        notify(&[NotifyState::Watchdog]);
        timer.sleep(Duration::from_micros(microseconds / 3)).await;
    }
}

fn notify(states: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(false, states) {
        tracing::warn!("cannot notify systemd: {error}");
    }
}
