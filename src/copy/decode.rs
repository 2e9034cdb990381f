//! Turns a file's bytes into text before anything looks for a separator: the second byte of a GBK
//! character may be that of a backslash.

use encoding_rs::{DecoderResult, Encoding, UTF_8};

use crate::error::{Error, Result, SqlState};

pub struct Decoder {
    encoding: &'static Encoding,
    /// Made once enough has arrived to tell whether there is a byte-order mark.
    decoder: Option<encoding_rs::Decoder>,
    first_bytes: Vec<u8>,
}

impl Decoder {
    pub fn new(encoding: &'static Encoding) -> Self {
        Self {
            encoding,
            decoder: None,
            first_bytes: Vec::new(),
        }
    }

    /// Appends the text of `bytes` to `out`; on an error, all the text before the fault.
    pub fn decode(&mut self, bytes: &[u8], last: bool, out: &mut String) -> Result<()> {
        let Some(decoder) = &mut self.decoder else {
            return self.start(bytes, last, out);
        };
        let start = out.len();
        out.reserve(
            decoder
                .max_utf8_buffer_length_without_replacement(bytes.len())
                .unwrap_or_default(),
        );
        let (result, _) = decoder.decode_to_string_without_replacement(bytes, out, last);
        if let Some(zero) = memchr::memchr(0, out.as_bytes().get(start..).unwrap_or_default()) {
            out.truncate(start + zero);
            return Err(unreadable(
                "the file holds a zero byte, as UTF-16 and binary files do".into(),
            ));
        }
        if result == DecoderResult::InputEmpty {
            return Ok(());
        }
        Err(Error::new(SqlState::InvalidEncoding, format!("the file is not valid {}", self.encoding.name()))
            .with_hint(
                "Name the file's encoding, as in ENCODING 'WIN1252' or ENCODING 'GBK', or save it as UTF-8.",
            ))
    }

    fn start(&mut self, bytes: &[u8], last: bool, out: &mut String) -> Result<()> {
        self.first_bytes.extend_from_slice(bytes);
        if self.first_bytes.len() < 3 && !last {
            return Ok(());
        }
        let bytes = std::mem::take(&mut self.first_bytes);
        let (encoding, mark) = Encoding::for_bom(&bytes).unwrap_or((self.encoding, 0));
        if mark > 0 && encoding != UTF_8 {
            return Err(unreadable("the file is in UTF-16".into()));
        }
        self.encoding = encoding;
        self.decoder = Some(encoding.new_decoder_without_bom_handling());
        self.decode(bytes.get(mark..).unwrap_or_default(), last, out)
    }
}

fn unreadable(message: String) -> Error {
    Error::new(SqlState::InvalidEncoding, message)
        .with_hint("Save the file as CSV in UTF-8. A spreadsheet calls that \"CSV UTF-8\".")
}
