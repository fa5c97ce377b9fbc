//! Reloads the configuration on SIGHUP. A reload applies completely or not at all.

use std::net::SocketAddr;
use std::rc::Rc;

use anyhow::Result;
use tokio::task::spawn_blocking;

use super::config::{Config, Flags};
use super::metrics_server::MetricsServer;
use super::signals::Signal;
use super::state::Daemon;
use super::systemd;

pub async fn on_each(
    mut signal: Signal,
    flags: Flags,
    daemon: Rc<Daemon>,
    mut metrics: Option<MetricsServer>,
) {
    loop {
        signal.arrival().await;
        systemd::reloading();
        match reload(flags.clone(), &daemon, &mut metrics).await {
            Ok(()) => {
                daemon.config_error.take();
                tracing::info!("reloaded the configuration");
                systemd::ready("Serving");
            }
            Err(error) => {
                daemon.config_error.replace(Some(format!("{error:#}")));
                tracing::error!("{error:#}; the old configuration stays");
                systemd::ready(&format!("Serving with the old configuration: {error:#}"));
            }
        }
    }
}

async fn reload(
    flags: Flags,
    daemon: &Rc<Daemon>,
    metrics: &mut Option<MetricsServer>,
) -> Result<()> {
    let mut config = spawn_blocking(move || Config::load(&flags)).await??;
    let before = daemon.config().metrics;
    if config.metrics != before {
        move_metrics(metrics, before, config.metrics, daemon).await?;
    }
    for key in config.keep_fixed_settings_of(&daemon.config()) {
        tracing::warn!("the change of {key} takes effect at the next start");
    }
    daemon.reconfigure(config).await;
    Ok(())
}

/// Releases the old address first, because the new one may be the same port on more interfaces.
async fn move_metrics(
    server: &mut Option<MetricsServer>,
    from: Option<SocketAddr>,
    to: Option<SocketAddr>,
    daemon: &Rc<Daemon>,
) -> Result<()> {
    if let Some(server) = server.take() {
        server.stop().await;
    }
    match MetricsServer::start(to, daemon).await {
        Ok(started) => *server = started,
        Err(error) => {
            *server = MetricsServer::start(from, daemon).await?;
            return Err(error);
        }
    }
    Ok(())
}
