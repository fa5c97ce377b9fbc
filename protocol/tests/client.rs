//! The blocking client against peers that misbehave.

use std::io::{Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::time::Duration;

use evictd_protocol::{Client, ClientError, Code, Event, Query};

/// A client, and its peer, which has already written `said`.
fn client_with_reply(said: &[u8], timeout: Duration) -> (Client, UnixStream) {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("socket");
    let listener = UnixListener::bind(&path).unwrap();
    let client = Client::connect(&path, timeout).unwrap();
    let (mut peer, _) = listener.accept().unwrap();
    peer.write_all(said).unwrap();
    (client, peer)
}

const LONG_TIMEOUT: Duration = Duration::from_secs(30);
const SHORT_TIMEOUT: Duration = Duration::from_millis(50);

#[test]
fn events_go_out_before_the_query_and_warnings_are_skipped() {
    let (mut client, mut peer) =
        client_with_reply(b"WARN 1 limit full\nVICTIMS 2 7 a b\n", LONG_TIMEOUT);
    client.send(Event::Hit { key: b"k" }).unwrap();
    assert_eq!(
        client.evict(5, 2, true).unwrap().keys().collect::<Vec<_>>(),
        [b"a", b"b"]
    );
    assert_eq!(client.take_warning().unwrap(), "WARN 1 limit full");
    drop(client);
    let mut received = String::new();
    peer.read_to_string(&mut received).unwrap();
    assert_eq!(received, "HIT k\nEVICT 5 max=2 stored=true\n");
}

#[test]
fn a_refusal_leaves_the_connection_usable() {
    let (mut client, _peer) = client_with_reply(b"ERR unknown-key no\nOK\n", LONG_TIMEOUT);
    let error = client.ask(Query::Explain { key: b"k" }).unwrap_err();
    assert!(error.is(Code::UnknownKey) && !error.is_fatal());
    assert_eq!(client.ask(Query::Ping).unwrap(), "");
}

#[test]
fn a_reply_that_does_not_fit_the_query_is_nonsense() {
    for said in [
        &b"OK\n"[..],
        b"VICTIMS 2 2 a b\n",
        b"\xff\xfe\n",
        &[b'x'; 40_000],
    ] {
        let (mut client, _peer) = client_with_reply(said, LONG_TIMEOUT);
        assert!(matches!(
            client.evict(1, 1, false),
            Err(ClientError::Nonsense(_))
        ));
    }
}

#[test]
fn a_peer_that_neither_answers_nor_reads_times_out() {
    let (mut client, _peer) = client_with_reply(b"", SHORT_TIMEOUT);
    assert!(matches!(
        client.ask(Query::Ping),
        Err(ClientError::Timeout(_))
    ));
    let error = (0..1_000_000).find_map(|_| client.send(Event::Hit { key: b"key" }).err());
    assert!(matches!(error, Some(ClientError::Timeout(_))));
}

#[test]
fn the_reason_for_a_refused_connection_is_reported() {
    let (mut client, peer) = client_with_reply(b"ERR limit too many\n", LONG_TIMEOUT);
    drop(peer);
    assert!(client.ask(Query::Ping).unwrap_err().is(Code::Limit));
    assert!(matches!(client.ask(Query::Ping), Err(ClientError::Lost(_))));
}
