//! A plan that evens out the first few replicas as well as the owners.
//!
//! The ring is cut into *parts*, each with one list of replicas, its *members*: the owner and then
//! the *followers*. In `rounds`, `owners` and `followers` change members until each server has its
//! share, while every part keeps different servers in enough different zones, and `markers` turns the
//! parts back into points. That is the *full plan*. Under a bound, `steps` goes part of the `route` to
//! it, and leaves the rest `pending` in the file.

mod chain;
mod followers;
mod goal;
mod layout;
mod markers;
mod owners;
mod pending;
mod rounds;
mod route;
mod steps;
mod turns;
