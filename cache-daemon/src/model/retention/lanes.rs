//! One value for each modelled retention time, with arithmetic that compiles to vector code.

use std::array;
use std::ops::{Add, AddAssign, Mul, Sub};

/// How many retention times are modelled side by side.
pub const LANES: usize = 16;

/// A condition is a `Lanes` of zeros and ones, so that it can weigh an amount.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Lanes(pub [f32; LANES]);

impl Lanes {
    pub const ZERO: Self = Self::all(0.0);
    pub const ONE: Self = Self::all(1.0);

    pub const fn all(value: f32) -> Self {
        Self([value; LANES])
    }

    #[inline(always)]
    pub fn from_fn(value: impl FnMut(usize) -> f32) -> Self {
        Self(array::from_fn(value))
    }

    /// The value at a place between two lanes.
    pub fn at(&self, lane: f64) -> f64 {
        let below = (lane as usize).min(LANES - 2);
        let (low, high) = (f64::from(self.0[below]), f64::from(self.0[below + 1]));
        low + (high - low) * (lane - below as f64)
    }

    #[inline(always)]
    fn zip(self, other: Self, combine: impl Fn(f32, f32) -> f32) -> Self {
        Self::from_fn(|lane| combine(self.0[lane], other.0[lane]))
    }

    // Plain comparisons: `f32::max` and `f32::min` take several instructions to handle NaN.
    #[inline(always)]
    pub fn max(self, other: Self) -> Self {
        self.zip(other, |left, right| if left > right { left } else { right })
    }

    #[inline(always)]
    pub fn min(self, other: Self) -> Self {
        self.zip(other, |left, right| if left < right { left } else { right })
    }

    #[inline(always)]
    pub fn above(self, other: Self) -> Self {
        self.zip(other, |left, right| if left > right { 1.0 } else { 0.0 })
    }

    #[inline(always)]
    pub fn negated(self) -> Self {
        Self::ONE - self
    }

    /// `yes` where this condition holds, and `no` elsewhere.
    #[inline(always)]
    pub fn select(self, yes: Self, no: Self) -> Self {
        Self::from_fn(|lane| if self.0[lane] > 0.0 { yes.0[lane] } else { no.0[lane] })
    }

    #[inline(always)]
    pub fn any(self) -> bool {
        self.0.iter().fold(false, |any, &value| any | (value > 0.0))
    }
}

impl Add for Lanes {
    type Output = Self;

    #[inline(always)]
    fn add(self, other: Self) -> Self {
        self.zip(other, |left, right| left + right)
    }
}

impl AddAssign for Lanes {
    #[inline(always)]
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl Sub for Lanes {
    type Output = Self;

    #[inline(always)]
    fn sub(self, other: Self) -> Self {
        self.zip(other, |left, right| left - right)
    }
}

impl Mul for Lanes {
    type Output = Self;

    #[inline(always)]
    fn mul(self, other: Self) -> Self {
        self.zip(other, |left, right| left * right)
    }
}

impl Mul<f32> for Lanes {
    type Output = Self;

    #[inline(always)]
    fn mul(self, factor: f32) -> Self {
        self * Self::all(factor)
    }
}
