// SPDX-License-Identifier: GPL-2.0

//! Elliptic-curve Diffie-Hellman. Everything here that multiplies takes milliseconds, so a host
//! calls it from a worker.

use crate::bytes::{fill, prefix};
use crate::Key;
use elliptic_curve::group::{Curve as _, Group};
use elliptic_curve::point::{AffineCoordinates, DecompressPoint};
use elliptic_curve::{CurveArithmetic, FieldBytes, NonZeroScalar};
use subtle::Choice;
use zeroize::{Zeroize, Zeroizing};

/// How a connection gets its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Curve {
    /// No exchange: the key is zero.
    Insecure = 0,
    /// NIST P-192; the public key is a compressed point of 25 bytes.
    P192 = 1,
    /// NIST P-256; the public key is an x coordinate of 32 bytes.
    P256 = 2,
}

impl Curve {
    /// The curve with that number on the wire.
    pub fn from_number(number: u8) -> Option<Self> {
        [Self::Insecure, Self::P192, Self::P256]
            .get(usize::from(number))
            .copied()
    }
}

/// A private scalar, left-aligned.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(crate) struct Secret(pub(crate) [u8; 32]);

impl Drop for Secret {
    fn drop(&mut self) {
        self.0.zeroize();
    }
}

/// One end's keys for one exchange. The default pair belongs to [`Curve::Insecure`].
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct KeyPair {
    pub(crate) secret: Secret,
    /// The public key in its wire form, left-aligned.
    pub public: [u8; 32],
}

/// What deriving a connection's key takes, so that it can be done without the socket's lock.
#[derive(PartialEq, Eq, Hash)]
pub struct Agreement {
    pub(crate) curve: Curve,
    pub(crate) secret: Secret,
    pub(crate) peer: [u8; 32],
}

/// Takes a field element from the start of `bytes`.
fn field_bytes<C: CurveArithmetic>(bytes: &[u8]) -> Zeroizing<FieldBytes<C>> {
    let mut field = Zeroizing::new(FieldBytes::<C>::default());
    fill(field.iter_mut(), bytes.iter().copied());
    field
}

#[inline(never)]
fn multiply<C: CurveArithmetic>(
    point: C::ProjectivePoint,
    secret: &Secret,
) -> Option<C::AffinePoint> {
    let scalar = NonZeroScalar::<C>::from_repr((*field_bytes::<C>(&secret.0)).clone());
    let scalar = Zeroizing::new(scalar.into_option()?);
    Some(core::ops::Mul::mul(point, **scalar).to_affine())
}

/// Computes the shared key from the peer's x coordinate. Finding a y for it proves that it is on
/// the curve, which is all the validation that a curve of prime order needs. Both values of y
/// lead to the same key.
fn agree<C>(x: &[u8], secret: &Secret) -> Option<Key>
where
    C: CurveArithmetic,
    C::AffinePoint: DecompressPoint<C>,
{
    let peer = C::AffinePoint::decompress(&field_bytes::<C>(x), Choice::from(0)).into_option()?;
    let shared = Zeroizing::new(multiply::<C>(peer.into(), secret)?.x());
    let mut key = Key::default();
    fill(key.0.iter_mut().rev(), shared.iter().rev().copied());
    Some(key)
}

impl KeyPair {
    /// Makes a pair from random bytes, of which P-192 uses the first 24. Fails, once in 2^32
    /// times, if they are no scalar of the curve.
    pub fn generate(curve: Curve, random: &[u8; 32]) -> Option<Self> {
        let secret = Secret(*random);
        let public = match curve {
            Curve::Insecure => return Some(Self::default()),
            Curve::P192 => {
                let point = multiply::<p192::NistP192>(Group::generator(), &secret)?;
                let tag = 2 | point.y_is_odd().unwrap_u8();
                prefix(core::iter::once(tag).chain(point.x()))
            }
            Curve::P256 => multiply::<p256::NistP256>(Group::generator(), &secret)?
                .x()
                .into(),
        };
        Some(Self { secret, public })
    }

    /// Pairs this with the peer's public key, left-aligned.
    pub fn agreement(&self, curve: Curve, peer: [u8; 32]) -> Agreement {
        Agreement {
            curve,
            secret: self.secret.clone(),
            peer,
        }
    }
}

impl Agreement {
    /// The shared key, or nothing if the peer's public key is no point of the curve.
    pub fn derive(&self) -> Option<Key> {
        match (self.curve, &self.peer) {
            (Curve::Insecure, _) => Some(Key::default()),
            (Curve::P192, [2 | 3, x @ ..]) => agree::<p192::NistP192>(x, &self.secret),
            (Curve::P192, _) => None,
            (Curve::P256, x) => agree::<p256::NistP256>(x, &self.secret),
        }
    }
}
