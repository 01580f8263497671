//! The public key in a certificate that webpki will not look at, or that ring cannot use.

use rustls::client::danger::HandshakeSignatureValid;
use rustls::crypto::WebPkiSupportedAlgorithms;
use rustls::pki_types::SignatureVerificationAlgorithm;
use rustls::{CertificateError, DigitallySignedStruct};
use x509_parser::asn1_rs::{Any, FromDer};
use x509_parser::public_key::PublicKey;
use x509_parser::x509::SubjectPublicKeyInfo;

/// Whether any of `algorithms` can verify what `key` signs.
pub fn is_usable(key: &SubjectPublicKeyInfo<'_>, algorithms: &WebPkiSupportedAlgorithms) -> bool {
    let has_right_size = match key.parsed() {
        Ok(PublicKey::RSA(rsa)) => {
            (256..=1024).contains(&rsa.modulus.iter().skip_while(|byte| **byte == 0).count())
        }
        _ => true,
    };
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
