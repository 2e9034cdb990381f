//! A stand-in for IoTDB that answers as a test tells it to.

use std::io::Write;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use parking_lot::Mutex;

use super::wire::{self, Thrift, structure, text};

pub const PASSWORD: &str = "service-secret";

pub struct Peer {
    pub address: SocketAddr,
    calls: Arc<Mutex<Vec<Call>>>,
    stopped: Arc<AtomicBool>,
}

#[derive(Clone, Debug)]
pub struct Call {
    /// Which socket it came on, counted from 0.
    pub socket: usize,
    pub method: String,
    pub request: Thrift,
}

pub enum Answer {
    /// What a server with no series would say: success.
    Usual,
    Reply(Thrift),
    /// These bytes, and then the socket is closed.
    Bytes(Vec<u8>),
    HangUp,
    Silence,
}

impl Peer {
    pub fn start(script: impl Fn(&Call) -> Answer + Send + Sync + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let peer = Self {
            address: listener.local_addr().unwrap(),
            calls: Arc::default(),
            stopped: Arc::default(),
        };
        let calls = peer.calls.clone();
        let stopped = peer.stopped.clone();
        let script = Arc::new(script);
        thread::spawn(move || {
            for (number, socket) in listener
                .incoming()
                .take_while(|_| !stopped.load(SeqCst))
                .enumerate()
            {
                let calls = calls.clone();
                let script = script.clone();
                thread::spawn(move || serve(socket.unwrap(), number, &calls, &*script));
            }
        });
        peer
    }

    pub fn url(&self) -> String {
        format!("iotdb://service:{PASSWORD}@{}", self.address)
    }

    pub fn calls(&self, method: &str) -> Vec<Call> {
        self.calls
            .lock()
            .iter()
            .filter(|call| call.method == method)
            .cloned()
            .collect()
    }

    /// The statements that start with `words`.
    pub fn statements(&self, words: &str) -> Vec<Call> {
        self.calls
            .lock()
            .iter()
            .filter(|call| call.says(words))
            .cloned()
            .collect()
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        self.stopped.store(true, SeqCst);
        drop(TcpStream::connect(self.address));
    }
}

impl Call {
    /// Whether this is a statement that starts with `words`.
    pub fn says(&self, words: &str) -> bool {
        self.method == "executeStatementV2" && self.text().starts_with(words)
    }

    /// The text of a statement, or the device of a tablet.
    pub fn text(&self) -> String {
        self.request[2].text()
    }

    pub fn is_fetch(&self) -> bool {
        self.method == "fetchResultsV2"
    }
}

pub fn status(code: i32, message: &str) -> Thrift {
    structure([(1, Thrift::I32(code)), (2, text(message))])
}

pub fn failure(code: i32, message: &str) -> Answer {
    Answer::Reply(structure([(1, status(code, message))]))
}

pub fn properties(precision: &str) -> Answer {
    Answer::Reply(structure([(1, text("1.2.0")), (3, text(precision))]))
}

pub fn version_2() -> Answer {
    Answer::Reply(structure([(1, text("2.0.4")), (3, text("ms"))]))
}

/// The first part of a result with a time column and columns of text.
pub fn result(names: &[&str], block: Thrift, more: bool) -> Answer {
    Answer::Reply(structure([
        (1, status(200, "")),
        (2, Thrift::I64(1)),
        (
            3,
            Thrift::List(names.iter().map(|name| text(name)).collect()),
        ),
        (6, Thrift::List(vec![text("TEXT"); names.len()])),
        (13, Thrift::List(vec![block])),
        (14, Thrift::Bool(more)),
    ]))
}

/// A later part.
pub fn batch(block: Thrift, more: bool) -> Thrift {
    structure([
        (1, status(200, "")),
        (6, Thrift::List(vec![block])),
        (7, Thrift::Bool(more)),
    ])
}

fn serve(
    mut socket: TcpStream,
    number: usize,
    calls: &Mutex<Vec<Call>>,
    script: &dyn Fn(&Call) -> Answer,
) {
    socket.set_nodelay(true).unwrap();
    while let Ok((method, arguments)) = wire::receive(&mut socket) {
        let call = Call {
            socket: number,
            method,
            request: arguments.get(1).unwrap_or(&arguments).clone(),
        };
        calls.lock().push(call.clone());
        let answer = match script(&call) {
            Answer::Usual => usual(&call.method),
            other => other,
        };
        match answer {
            Answer::Reply(reply) => drop(wire::send(
                &mut socket,
                2,
                &call.method,
                &structure([(0, reply)]),
            )),
            Answer::Bytes(bytes) => return drop(socket.write_all(&bytes)),
            Answer::HangUp => return,
            Answer::Silence | Answer::Usual => {}
        }
    }
}

fn usual(method: &str) -> Answer {
    match method {
        "getProperties" => properties("ms"),
        "requestStatementId" => Answer::Reply(Thrift::I64(1)),
        "openSession" | "executeStatementV2" => Answer::Reply(structure([(1, status(200, ""))])),
        _ => Answer::Reply(status(200, "")),
    }
}
