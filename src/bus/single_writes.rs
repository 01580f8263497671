//! `single_writes`: a write of one item in the form that its slave has, and the reply in the client's.

use bytes::Bytes;

use crate::config::SingleWrites;
use crate::protocol::{exception, reply, request, word};

const COIL_ON: u16 = 0xFF00;

/// The same write in the other form, and the setting that asks for that.
fn other_form(pdu: &[u8]) -> Option<(SingleWrites, Vec<u8>)> {
    let offset = word(pdu, 1).filter(|_| request::is_well_formed(pdu))?;
    let (multiple, single) = (SingleWrites::Multiple, SingleWrites::Single);
    Some(match (request::function(pdu), word(pdu, 3)?) {
        // Other values mean something to some modules, such as "toggle", which no bit can say.
        (5, value @ (0 | COIL_ON)) => {
            (multiple, request::multiple(15, offset, 1, &[u8::from(value != 0)]))
        }
        (6, value) => (multiple, request::multiple(16, offset, 1, &value.to_be_bytes())),
        (15, 1) => (single, request::simple(5, offset, COIL_ON * u16::from(pdu.get(6)? & 1))),
        (16, 1) => (single, request::simple(6, offset, word(pdu, 6)?)),
        _ => return None,
    })
}

/// What goes on the line for the client's `pdu`.
pub fn request(pdu: &Bytes, setting: SingleWrites) -> Bytes {
    let other = (setting != SingleWrites::Asked).then(|| other_form(pdu)).flatten();
    other.filter(|(needed, _)| *needed == setting).map_or_else(|| pdu.clone(), |(_, it)| it.into())
}

/// The reply to `asked`, where the slave has given `pdu` to its other form.
pub fn reply(asked: &Bytes, pdu: &[u8]) -> Option<Bytes> {
    match exception::code(pdu) {
        Some(code) => Some(exception::reply(asked, code)),
        None => reply::confirmation(asked),
    }
}

/// The setting that might help, if `asked` was refused with this `code` for its form.
pub fn cure(asked: &[u8], code: u8) -> Option<SingleWrites> {
    let (setting, _) = other_form(asked)?;
    // A slave that wants several items refuses the count.
    let is_count = code == exception::ILLEGAL_VALUE && setting == SingleWrites::Single;
    (code == exception::ILLEGAL_FUNCTION || is_count).then_some(setting)
}
