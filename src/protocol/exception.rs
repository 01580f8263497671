//! Exception replies (the protocol, section 7).

use bytes::Bytes;

pub const ILLEGAL_FUNCTION: u8 = 0x01;
pub const ILLEGAL_ADDRESS: u8 = 0x02;
pub const ILLEGAL_VALUE: u8 = 0x03;
pub const DEVICE_FAILURE: u8 = 0x04;
pub const BUSY: u8 = 0x06;
pub const PATH_UNAVAILABLE: u8 = 0x0A;
pub const TARGET_FAILED: u8 = 0x0B;

/// Set in the function code of an exception reply.
pub const FLAG: u8 = 0x80;

/// The exception reply to `request`.
pub fn reply(request: &[u8], code: u8) -> Bytes {
    Bytes::from(vec![super::request::function(request) | FLAG, code])
}

/// The exception code, if `reply` is an exception. With `strict = false`, one can have any length.
pub fn code(reply: &[u8]) -> Option<u8> {
    match *reply {
        [function, code, ..] if function & FLAG != 0 => Some(code),
        [function] if function & FLAG != 0 => Some(DEVICE_FAILURE),
        _ => None,
    }
}

/// Whether the protocol gives `code` a meaning.
pub fn is_standard(code: u8) -> bool {
    matches!(code, 1..=6 | 8 | PATH_UNAVAILABLE | TARGET_FAILED)
}
