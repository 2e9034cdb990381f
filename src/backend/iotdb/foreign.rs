//! Recognizes a port that is not IoTDB's by the first bytes that it sends. No I/O.

/// What to add when a port says nothing that could be recognized.
pub const POSSIBLE_CAUSES: &str = "the port may expect TLS, Thrift's compact protocol or another \
    protocol than IoTDB's plain one";

/// What is wrong with a port whose first bytes are `start`, or `None` if they may be IoTDB's.
pub fn explain(start: &[u8]) -> Option<String> {
    let protocol = match start {
        // The length of a short frame, or too little to tell.
        [0, 0, ..] | [] | [_] | [_, _] | [_, _, _] => return None,
        // An alert or a handshake.
        [0x15 | 0x16, 3, ..] => {
            return Some(
                "the port speaks TLS, which pathgate does not use with IoTDB \
                 (turn off IoTDB's enable_thrift_ssl, or connect through a TLS tunnel)"
                    .into(),
            );
        }
        [b'H', b'T', b'T', b'P', ..] => "HTTP",
        [b'S', b'S', b'H', b'-', ..] => "SSH",
        [b'E', 0, 0, ..] => "PostgreSQL's protocol",
        _ => "another protocol",
    };
    Some(format!(
        "the port speaks {protocol}, and is not IoTDB's dn_rpc_port"
    ))
}
