//! A connection without the client library, for sending exact bytes.

use std::io::{BufRead, BufReader, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;

use evictd_protocol::field;
use evictd_testkit::daemon::Daemon;
use evictd_testkit::process::DEADLINE;

pub struct Wire(BufReader<UnixStream>);

impl Wire {
    pub fn to(daemon: &Daemon) -> Self {
        let stream = UnixStream::connect(daemon.socket()).unwrap();
        stream.set_read_timeout(Some(DEADLINE)).unwrap();
        stream.set_write_timeout(Some(DEADLINE)).unwrap();
        Self(BufReader::new(stream))
    }

    pub fn stream(&self) -> &UnixStream {
        self.0.get_ref()
    }

    #[track_caller]
    pub fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.stream().write_all(bytes.as_ref()).unwrap();
    }

    /// The next line, with bytes outside ASCII escaped; empty once the daemon has closed.
    #[track_caller]
    pub fn line(&mut self) -> String {
        let mut line = Vec::new();
        self.0.read_until(b'\n', &mut line).unwrap();
        line.strip_suffix(b"\n")
            .unwrap_or(&line)
            .escape_ascii()
            .to_string()
    }

    /// Sends lines, the last without its ending, and reads one.
    #[track_caller]
    pub fn ask(&mut self, lines: impl AsRef<[u8]>) -> String {
        self.send([lines.as_ref(), b"\n"].concat());
        self.line()
    }

    /// Checks that a reply holds these `name=value` fields.
    #[track_caller]
    pub fn expect(&mut self, lines: &str, fields: &str) {
        let reply = self.ask(lines);
        for (name, value) in fields.split(' ').filter_map(|it| it.split_once('=')) {
            assert_eq!(field(&reply, name), Some(value), "{name} in {reply}");
        }
    }

    /// Stops writing, and returns what the daemon sends before it closes.
    pub fn finish(mut self) -> Vec<String> {
        self.stream().shutdown(Shutdown::Write).unwrap();
        std::iter::repeat_with(|| self.line())
            .take_while(|line| !line.is_empty())
            .collect()
    }
}
