//! A client that sends exactly the messages that a test gives it.

use std::io::{Read, Write};
use std::net::TcpStream;

use postgres_protocol::authentication::md5_hash;

use super::TEST_TIMEOUT;

pub struct Raw<S = TcpStream> {
    pub stream: S,
    /// The body of BackendKeyData.
    pub key: Vec<u8>,
}

#[derive(Debug, Default, PartialEq)]
pub struct Message {
    pub tag: char,
    pub body: Vec<u8>,
}

impl Raw {
    /// A socket on which nothing has been sent.
    pub fn open(port: u16) -> Self {
        let stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
        stream.set_read_timeout(Some(TEST_TIMEOUT)).unwrap();
        stream.set_nodelay(true).unwrap();
        Self {
            stream,
            key: Vec::new(),
        }
    }

    pub fn login(port: u16, user: &str, password: &str) -> Self {
        let mut raw = Self::open(port);
        assert_eq!(raw.try_login(user, password).last().unwrap().tag, 'Z');
        raw
    }

    /// Parse, Bind and Execute, all unnamed.
    pub fn statement(&mut self, text: &str) -> &mut Self {
        self.parse("", text).bind("", "", &[]).execute("", 0)
    }

    /// Sends a Query without waiting.
    pub fn start(&mut self, text: &str) -> &mut Self {
        self.send('Q', &[text.as_bytes(), b"\0"])
    }

    /// Reads up to the first message with this tag.
    pub fn until(&mut self, tag: char) -> Message {
        std::iter::from_fn(|| self.receive())
            .find(|message| message.tag == tag)
            .unwrap()
    }

    pub fn cancel(&self, port: u16) {
        Raw::open(port).packet(&[&80_877_102_u32.to_be_bytes(), &self.key]);
    }
}

impl<S: Read + Write> Raw<S> {
    /// Logs in by MD5, and gives what came after the password.
    pub fn try_login(&mut self, user: &str, password: &str) -> Vec<Message> {
        self.startup(&[("user", user)]);
        let Some(challenge) = self.receive() else {
            return Vec::new();
        };
        if challenge.tag != 'R' {
            return vec![challenge];
        }
        let answer = md5_hash(
            user.as_bytes(),
            password.as_bytes(),
            challenge.body[4..].try_into().unwrap(),
        );
        self.send('p', &[answer.as_bytes(), b"\0"]);
        let messages = self.until_ready();
        self.key = messages
            .iter()
            .find(|message| message.tag == 'K')
            .map(|key| key.body.clone())
            .unwrap_or_default();
        messages
    }

    pub fn startup(&mut self, parameters: &[(&str, &str)]) {
        let parameters: String = parameters
            .iter()
            .map(|(name, value)| format!("{name}\0{value}\0"))
            .collect();
        self.packet(&[&[0, 3, 0, 0], parameters.as_bytes(), b"\0"]);
    }

    /// Sends a length and these parts, without a tag.
    pub fn packet(&mut self, parts: &[&[u8]]) {
        let body = parts.concat();
        self.write(&[&(body.len() as u32 + 4).to_be_bytes()[..], &body].concat());
    }

    pub fn send(&mut self, tag: char, parts: &[&[u8]]) -> &mut Self {
        self.write(&[tag as u8]);
        self.packet(parts);
        self
    }

    /// A gateway that has closed the socket shows when the test reads.
    pub fn write(&mut self, bytes: &[u8]) {
        let _ = self.stream.write_all(bytes);
    }

    pub fn parse(&mut self, name: &str, text: &str) -> &mut Self {
        self.send('P', &[name.as_bytes(), b"\0", text.as_bytes(), b"\0\0\0"])
    }

    /// Binds untyped text parameters, for text results.
    pub fn bind(&mut self, portal: &str, statement: &str, values: &[&str]) -> &mut Self {
        let each: Vec<u8> = values
            .iter()
            .flat_map(|value| [&(value.len() as u32).to_be_bytes(), value.as_bytes()].concat())
            .collect();
        let count = (values.len() as u16).to_be_bytes();
        self.send(
            'B',
            &[
                portal.as_bytes(),
                b"\0",
                statement.as_bytes(),
                b"\0\0\0",
                &count,
                &each,
                b"\0\0",
            ],
        )
    }

    /// `kind` is `S` for a statement, `P` for a portal.
    pub fn describe(&mut self, kind: char, name: &str) -> &mut Self {
        self.send('D', &[&[kind as u8], name.as_bytes(), b"\0"])
    }

    pub fn execute(&mut self, portal: &str, rows: i32) -> &mut Self {
        self.send('E', &[portal.as_bytes(), b"\0", &rows.to_be_bytes()])
    }

    /// Sends Sync, and sums up the replies.
    pub fn sync(&mut self) -> String {
        self.send('S', &[]).summary()
    }

    /// Sends a Query, and sums up the replies.
    pub fn query(&mut self, text: &str) -> String {
        self.send('Q', &[text.as_bytes(), b"\0"]).summary()
    }

    /// The replies up to ReadyForQuery or the end, in brief: `1 2 D C(SELECT 1) E(42501) Z(I)`.
    pub fn summary(&mut self) -> String {
        self.until_ready()
            .iter()
            .map(Message::brief)
            .collect::<Vec<_>>()
            .join(" ")
    }

    pub fn until_ready(&mut self) -> Vec<Message> {
        let mut messages: Vec<Message> = Vec::new();
        while messages.last().is_none_or(|last| last.tag != 'Z') {
            let Some(message) = self.receive() else { break };
            messages.push(message);
        }
        messages
    }

    /// `None` once the gateway has closed the socket.
    pub fn receive(&mut self) -> Option<Message> {
        let mut message = Message::default();
        let outcome = message.read_from(&mut self.stream);
        let is_silent = |error: &std::io::Error| error.kind() == std::io::ErrorKind::WouldBlock;
        assert!(
            !outcome.as_ref().is_err_and(is_silent),
            "the gateway fell silent"
        );
        outcome.ok().map(|()| message)
    }
}

impl Message {
    /// Replaces this by the next message of `stream`.
    pub fn read_from(&mut self, stream: &mut impl Read) -> std::io::Result<()> {
        let mut header = [0; 5];
        stream.read_exact(&mut header)?;
        self.tag = header[0].into();
        let length = u32::from_be_bytes(header[1..].try_into().unwrap());
        self.body.resize(length as usize - 4, 0);
        stream.read_exact(&mut self.body)
    }

    /// A field of an error or a notice.
    pub fn field(&self, code: char) -> String {
        let field = self
            .body
            .split(|byte| *byte == 0)
            .find(|field| field.first() == Some(&(code as u8)));
        field
            .map(|field| String::from_utf8(field[1..].into()).unwrap())
            .unwrap_or_default()
    }

    /// The cells of a DataRow in text format. A null is empty.
    pub fn cells(&self) -> Vec<String> {
        let mut rest = &self.body[2..];
        let next_cell = || {
            let (length, after) = rest.split_first_chunk()?;
            let (cell, after) = after.split_at(i32::from_be_bytes(*length).max(0) as usize);
            rest = after;
            Some(String::from_utf8_lossy(cell).into())
        };
        std::iter::from_fn(next_cell).collect()
    }

    pub fn brief(&self) -> String {
        match self.tag {
            'E' | 'N' => format!("{}({})", self.tag, self.field('C')),
            'C' | 'Z' => {
                format!(
                    "{}({})",
                    self.tag,
                    String::from_utf8_lossy(&self.body).trim_end_matches('\0')
                )
            }
            tag => tag.into(),
        }
    }
}
