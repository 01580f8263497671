//! Which keys ring can use, and the public key in a certificate that webpki will not look at.

use std::path::Path;
use std::sync::Arc;

use rustls::client::danger::HandshakeSignatureValid;
use rustls::crypto::{CryptoProvider, WebPkiSupportedAlgorithms};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{PrivateKeyDer, SignatureVerificationAlgorithm};
use rustls::sign::SigningKey;
use rustls::{CertificateError, DigitallySignedStruct};
use x509_parser::asn1_rs::{Any, FromDer};
use x509_parser::public_key::PublicKey;
use x509_parser::x509::SubjectPublicKeyInfo;

use super::file::CertificateFile;
use crate::config::{self, Error};

/// The keys of clients and their authorities.
pub const VERIFIABLE: &str = "P-256, P-384, Ed25519, or RSA of 2048 to 8192 bits";
/// ring signs with fewer sizes than it verifies.
const OWN: &str = "P-256, P-384, Ed25519, or RSA of 2048, 3072 or 4096 bits";

/// The gateway's own key, which belongs to the first of `chain`.
pub fn load_private(
    path: &Path,
    chain: &CertificateFile,
    provider: &CryptoProvider,
) -> Result<Arc<dyn SigningKey>, Error> {
    let key = PrivateKeyDer::from_pem_slice(config::read_text(path)?.as_bytes()).map_err(|_| {
        let cure = "`private_key` must be a PEM file without a passphrase";
        Error::at(path.display(), format!("there is no private key in it. {cure}"))
    })?;
    provider.key_provider.load_private_key(key).map_err(|_| {
        let bits = chain.parsed().next().and_then(|own| rsa_bits(own.public_key()));
        let size = bits.map(|bits| format!(" (its certificate says RSA of {bits} bits)"));
        let why = format!("rtugate cannot sign with this key{}", size.unwrap_or_default());
        Error::at(path.display(), format!("{why}. Make a new `private_key`: {OWN}"))
    })
}

fn rsa_bits(key: &SubjectPublicKeyInfo<'_>) -> Option<usize> {
    let Ok(PublicKey::RSA(rsa)) = key.parsed() else { return None };
    let first = rsa.modulus.iter().position(|byte| *byte != 0)?;
    Some(8 * (rsa.modulus.len() - first) - rsa.modulus[first].leading_zeros() as usize)
}

/// For a message about a key that is not usable.
pub fn kind(key: &SubjectPublicKeyInfo<'_>) -> String {
    rsa_bits(key).map_or("of a kind".to_owned(), |bits| format!("RSA of {bits} bits, a kind"))
}

/// Whether any of `algorithms` can verify what `key` signs.
pub fn is_usable(key: &SubjectPublicKeyInfo<'_>, algorithms: &WebPkiSupportedAlgorithms) -> bool {
    // ring counts whole bytes.
    let has_right_size = rsa_bits(key).is_none_or(|bits| (256..=1024).contains(&bits.div_ceil(8)));
    has_right_size && algorithms.all.iter().any(|algorithm| fits(key, *algorithm))
}

/// rustls verifies against a bare key only for TLS 1.3. In 1.2, a scheme does not name its curve.
pub fn verify_tls12_signature(
    message: &[u8],
    key: &SubjectPublicKeyInfo<'_>,
    signed: &DigitallySignedStruct,
    algorithms: &WebPkiSupportedAlgorithms,
) -> Result<HandshakeSignatureValid, rustls::Error> {
    let of_scheme = algorithms.mapping.iter().filter(|(scheme, _)| *scheme == signed.scheme);
    let algorithm = of_scheme.flat_map(|(_, all)| *all).find(|algorithm| fits(key, **algorithm));
    algorithm
        .ok_or(CertificateError::BadSignature)?
        .verify_signature(&key.subject_public_key.data, message, signed.signature())
        .map_err(|_| CertificateError::BadSignature)?;
    Ok(HandshakeSignatureValid::assertion())
}

fn fits(key: &SubjectPublicKeyInfo<'_>, algorithm: &dyn SignatureVerificationAlgorithm) -> bool {
    let content = |der| Any::from_der(der).ok().map(|(_, sequence)| sequence.data);
    // RFC 5280, section 4.1: the key's first field identifies its algorithm and curve.
    content(key.raw).and_then(content) == Some(algorithm.public_key_alg_id().as_ref())
}
