//! Moves bytes between sockets and their sessions, and shares the event loop fairly among them.

use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use bytes::BytesMut;
use evictd_protocol::{Code, Reply};
use tokio::net::UnixListener;
use tokio::task::{JoinSet, yield_now};
use tokio_util::codec::Decoder;
use tokio_util::sync::CancellationToken;

use super::ACCEPT_PAUSE;
use super::lines::LineRuns;
use super::session::{Pause, Session};
use super::socket::{Received, Socket};
use super::state::Daemon;
use crate::throttle::Throttle;

/// How long connections may take at shutdown to apply the lines already received.
const DRAIN_TIME: Duration = Duration::from_secs(1);

/// Serves connections until `stop` is cancelled, and returns when the last has ended.
pub async fn accept(listener: UnixListener, daemon: Rc<Daemon>, stop: CancellationToken) {
    let mut connections = JoinSet::new();
    let mut warnings = Throttle::default();
    loop {
        let accepted = tokio::select! {
            biased;
            () = stop.cancelled() => break,
            Some(_) = connections.join_next() => continue,
            accepted = listener.accept() => accepted,
        };
        let limit = daemon.config().limits.connections.get();
        let trouble = match accepted.and_then(|(stream, _)| Socket::new(stream.into_std()?)) {
            Ok(socket) if connections.len() < limit as usize => {
                let session = Session::new(daemon.clone(), socket.peer());
                connections.spawn_local(serve(socket, session, stop.clone()));
                continue;
            }
            Ok(socket) => refuse(&socket, limit),
            Err(error) => {
                tokio::time::sleep(ACCEPT_PAUSE).await;
                error.to_string()
            }
        };
        warnings.warn(format_args!("cannot take a connection: {trouble}"));
    }
    drop(listener);
    let drained = async { while connections.join_next().await.is_some() {} };
    if tokio::time::timeout(DRAIN_TIME, drained).await.is_err() {
        connections.shutdown().await;
    }
}

fn refuse(socket: &Socket, limit: u32) -> String {
    let message = format!("evictd takes at most {limit} connections (limits.connections)");
    let mut line = Vec::new();
    Reply::Err {
        code: Code::Limit.as_str(),
        message: &message,
    }
    .write(&mut line);
    // The peer may have left already.
    let _ = socket.try_send(&line);
    message
}

async fn serve(mut socket: Socket, mut session: Session, stop: CancellationToken) {
    let (mut codec, mut buffer) = (LineRuns::default(), BytesMut::new());
    let (mut stopped, mut is_stopping) = (pin!(stop.cancelled()), false);
    loop {
        let received = tokio::select! {
            biased;
            () = &mut stopped, if !is_stopping => {
                socket.stop_receiving();
                is_stopping = true;
                continue;
            }
            received = socket.receive(&mut buffer) => received,
        };
        if received == Received::End {
            session.end(&buffer);
            return session.flush(&socket).await;
        }
        session.begin_batch();
        while let Ok(Some(run)) = codec.decode(&mut buffer) {
            let mut lines = &run[..];
            while let Some(pause) = session.apply(&mut lines) {
                session.flush(&socket).await;
                match pause {
                    Pause::Yield => yield_now().await,
                    Pause::Job(job) => {
                        // Boxed, because jobs are rare and would enlarge every connection's future.
                        Box::pin(session.run(job)).await;
                        session.flush(&socket).await;
                        // Without this, a pipeline of short jobs would never yield.
                        yield_now().await;
                        session.begin_batch();
                    }
                    Pause::Quit => return,
                }
            }
        }
        session.flush(&socket).await;
        // A closed connection is drained without yielding, so that its last events cannot be
        // applied after the resync of the connection that replaces it.
        if received == Received::Batch && !socket.has_hung_up().await {
            yield_now().await;
        }
    }
}
