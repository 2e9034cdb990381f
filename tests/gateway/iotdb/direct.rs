//! The real IoTDB that `PATHGATE_TEST_IOTDB` names, reached without the gateway.

use std::net::TcpStream;

use percent_encoding::percent_decode_str;

use super::Table;
use super::wire::{self, Thrift, structure, text};
use crate::harness::live_server;

pub struct Direct {
    pub url: String,
    socket: TcpStream,
    statement: Thrift,
}

impl Direct {
    /// Connects and makes `database` anew. Without a server it says that the test is skipped.
    pub fn with_database(database: &str) -> Option<Self> {
        let mut direct = Self::open(live_server("PATHGATE_TEST_IOTDB")?, "UTC");
        drop(direct.query(&format!("DELETE DATABASE {database}")));
        direct.run(&format!("CREATE DATABASE {database}"));
        Some(direct)
    }

    pub fn open(url: String, zone: &str) -> Self {
        let (account, hosts) = url.trim_start_matches("iotdb://").rsplit_once('@').unwrap();
        let account = <[&str; 2]>::from(account.split_once(':').unwrap());
        let [user, password] =
            account.map(|part| text(&percent_decode_str(part).decode_utf8_lossy()));
        let socket = TcpStream::connect(hosts.split(',').next().unwrap()).unwrap();
        socket.set_nodelay(true).unwrap();
        let mut direct = Self {
            url,
            socket,
            statement: Thrift::I64(0),
        };
        let session = direct.call(
            "openSession",
            structure([
                (1, Thrift::I32(2)),
                (2, text(zone)),
                (3, user),
                (4, password),
            ]),
        );
        direct.statement = direct.call("requestStatementId", session[3].clone());
        direct
    }

    pub fn is_version_1_2(&mut self) -> bool {
        self.run("SHOW VERSION").rows[0][0].starts_with("1.2.")
    }

    #[track_caller]
    pub fn run(&mut self, sql: &str) -> Table {
        self.query(sql)
            .unwrap_or_else(|error| panic!("{sql}: {error}"))
    }

    /// The whole result, which must come in one reply; or the server's message.
    pub fn query(&mut self, sql: &str) -> Result<Table, String> {
        let request = [
            (1, Thrift::I64(0)),
            (2, text(sql)),
            (3, self.statement.clone()),
            (4, Thrift::I32(1 << 20)),
        ];
        let reply = self.call("executeStatementV2", structure(request));
        if ![Thrift::I32(200), Thrift::I32(400)].contains(&reply[1][1]) {
            return Err(format!(
                "{:?} {}",
                reply[1][1],
                reply[1].get(2).map(Thrift::text).unwrap_or_default()
            ));
        }
        let mut table = Table::default();
        let mut places = Vec::new();
        let Some(names) = reply.get(3) else {
            return Ok(table);
        };
        assert_ne!(reply.get(14), Some(&Thrift::Bool(true)));
        if reply.get(5) != Some(&Thrift::Bool(true)) {
            table.columns.push(("time".into(), "INT64".into()));
            places.push(0);
        }
        for (position, (name, data_type)) in names.items().iter().zip(reply[6].items()).enumerate()
        {
            table.columns.push((name.text(), data_type.text()));
            let entries = if let Some(Thrift::Map(entries)) = reply.get(9) {
                &entries[..]
            } else {
                &[]
            };
            places.push(match entries.iter().find(|(key, _)| key == name) {
                Some((_, Thrift::I32(place))) => *place as usize + 1,
                _ => position + 1,
            });
        }
        for block in reply.get(13).map_or(&[][..], Thrift::items) {
            let columns = wire::columns(block.bytes());
            let row = |row: usize| {
                places
                    .iter()
                    .map(|place| columns[*place][row].clone())
                    .collect()
            };
            table.rows.extend((0..columns[0].len()).map(row));
        }
        Ok(table)
    }

    fn call(&mut self, method: &str, request: Thrift) -> Thrift {
        wire::send(&mut self.socket, 1, method, &structure([(1, request)])).unwrap();
        wire::receive(&mut self.socket).unwrap().1[0].clone()
    }
}
