//! The built package, on a Debian host with systemd, through boots, shutdowns and power cuts.

mod guest;
mod recipes;
