//! PgBouncer in session mode, with its defaults.

use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;
use tokio_postgres::config::Host;

use crate::harness::eventually;
use crate::setting::{PASSWORD, USER};

pub struct PgBouncer {
    pub process: Child,
    pub port: u16,
    _folder: TempDir,
}

impl PgBouncer {
    pub fn start(url: &str) -> Self {
        let server: tokio_postgres::Config = url.parse().unwrap();
        let Host::Tcp(host) = &server.get_hosts()[0] else {
            panic!("PATHGATE_TEST_POSTGRES names no TCP host")
        };
        let user = server.get_user().unwrap();
        let password = String::from_utf8_lossy(server.get_password().unwrap_or_default());
        let server_port = server.get_ports()[0];
        let database = server.get_dbname().unwrap();
        let port = TcpListener::bind("127.0.0.1:0")
            .unwrap()
            .local_addr()
            .unwrap()
            .port();
        let folder = TempDir::new().unwrap();
        std::fs::set_permissions(&folder, std::fs::Permissions::from_mode(0o755)).unwrap();
        let settings = format!(
            "[databases]\npostgres = host={host} port={server_port} dbname={database} user={user} password={password}\n\
             [pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n\
             pool_mode = session\nauth_type = md5\nauth_file = users\n"
        );
        std::fs::write(folder.path().join("pgbouncer.ini"), settings).unwrap();
        std::fs::write(
            folder.path().join("users"),
            format!("\"{USER}\" \"{PASSWORD}\"\n"),
        )
        .unwrap();
        // It refuses to run as root.
        let other_user = (folder.path().metadata().unwrap().uid() == 0).then_some("--user=nobody");
        let mut command = Command::new("pgbouncer");
        let process = command
            .args(other_user)
            .arg("pgbouncer.ini")
            .current_dir(&folder)
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        let bouncer = Self {
            process,
            port,
            _folder: folder,
        };
        eventually("PgBouncer listens", || {
            TcpStream::connect(("127.0.0.1", port)).ok()
        });
        bouncer
    }
}

impl Drop for PgBouncer {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
