//! The stages of a change. `stages` lists them in order, and is the place to start reading.

mod claim;
mod command;
mod connect;
mod deploy;
mod end;
mod finished;
mod follow;
mod guards;
mod inspect;
mod overlap;
mod redeploy;
mod shut_down;
pub mod stages;
mod start;
mod status;
