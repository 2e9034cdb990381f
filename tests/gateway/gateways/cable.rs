//! The network between one gateway and the store, with faults on demand.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use crate::harness::eventually;
use crate::harness::postgres::{self, Postgres};

/// Text that only the statement which commits a change has.
const COMMIT: &[u8] = b"WITH head AS";

#[derive(Clone, Copy, PartialEq)]
pub enum Fault {
    None,
    /// Nothing gets through, and nothing is closed.
    Silence,
    /// The next commit is kept back, which makes the fault `Holding`.
    HoldCommit,
    Holding,
    /// The connection breaks at the next commit, before the store sees it.
    LoseCommit,
    /// The connection breaks once the store has answered the next commit; the fault is then
    /// `Silence` if asked.
    LoseAnswer {
        then_silence: bool,
    },
}

pub struct Cable {
    port: u16,
    state: Arc<State>,
}

struct State {
    fault: Mutex<Fault>,
    /// The bytes that the store has sent.
    received: Mutex<usize>,
}

impl Cable {
    pub fn to(store: &Postgres) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let state = Arc::new(State {
            fault: Fault::None.into(),
            received: 0.into(),
        });
        let cable = Self {
            port: listener.local_addr().unwrap().port(),
            state: state.clone(),
        };
        let port = store.port;
        std::thread::spawn(move || {
            for gateway in listener.incoming().flatten() {
                let Ok(store) = TcpStream::connect(("127.0.0.1", port)) else {
                    continue;
                };
                let doomed = Arc::new(Mutex::new(None));
                for (from, to, inward) in [(&gateway, &store, false), (&store, &gateway, true)] {
                    let from = from.try_clone().unwrap();
                    let to = to.try_clone().unwrap();
                    let state = state.clone();
                    let doomed = doomed.clone();
                    std::thread::spawn(move || state.carry(from, to, inward, &doomed));
                }
            }
        });
        cable
    }

    pub fn url(&self) -> String {
        postgres::url(self.port)
    }

    pub fn set(&self, fault: Fault) {
        self.state.set(fault);
    }

    pub fn wait_until_holding(&self) {
        eventually("a commit is held", || {
            (self.state.get() == Fault::Holding).then_some(())
        });
    }

    pub fn received(&self) -> usize {
        *self.state.received.lock().unwrap()
    }
}

impl State {
    /// `doomed` is the fault that follows once this connection has lost its answer.
    fn carry(
        &self,
        mut from: TcpStream,
        mut to: TcpStream,
        inward: bool,
        doomed: &Mutex<Option<Fault>>,
    ) {
        let mut buffer = vec![0; 1 << 16];
        to.set_nodelay(true).unwrap();
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            let bytes = &buffer[..length];
            if inward {
                *self.received.lock().unwrap() += length;
                if let Some(next) = *doomed.lock().unwrap() {
                    self.set(next);
                    break;
                }
            } else if memchr::memmem::find(bytes, COMMIT).is_some() {
                match self.get() {
                    Fault::HoldCommit => {
                        self.set(Fault::Holding);
                        self.wait_out(Fault::Holding);
                    }
                    Fault::LoseCommit => {
                        self.set(Fault::None);
                        break;
                    }
                    Fault::LoseAnswer { then_silence } => {
                        *doomed.lock().unwrap() = Some(if then_silence {
                            Fault::Silence
                        } else {
                            Fault::None
                        });
                    }
                    _ => {}
                }
            }
            self.wait_out(Fault::Silence);
            if to.write_all(bytes).is_err() {
                break;
            }
        }
        let _ = (from.shutdown(Shutdown::Both), to.shutdown(Shutdown::Both));
    }

    fn wait_out(&self, fault: Fault) {
        while self.get() == fault {
            std::thread::sleep(Duration::from_millis(5));
        }
    }

    fn get(&self) -> Fault {
        *self.fault.lock().unwrap()
    }

    fn set(&self, fault: Fault) {
        *self.fault.lock().unwrap() = fault;
    }
}
