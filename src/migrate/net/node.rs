//! The router's connection to one node, with the requests that await its replies.

use std::collections::VecDeque;

use super::link::Link;
use super::{Reply, Request};
use crate::migrate::Error;

#[derive(Default)]
pub(super) struct Node {
    pub link: Option<Link>,
    waiting: VecDeque<Request>,
    in_flight: usize,
}

impl Node {
    /// How many bytes its waiting requests hold.
    #[inline]
    pub fn in_flight(&self) -> usize {
        self.in_flight
    }

    /// Even if this fails, the request is among the waiting ones.
    #[inline]
    pub fn send(&mut self, request: Request) -> Result<(), Error> {
        let sent = self.link.as_mut().map_or(Ok(()), |link| request.send(link));
        self.in_flight += request.weight();
        self.waiting.push_back(request);
        sent
    }

    /// The oldest waiting request, with its reply.
    #[inline]
    pub fn receive(&mut self) -> Result<Option<(Request, Reply)>, Error> {
        let (Some(link), Some(oldest)) = (&mut self.link, self.waiting.front()) else { return Ok(None) };
        let reply = oldest.receive(link)?;
        self.in_flight -= oldest.weight();
        Ok(self.waiting.pop_front().map(|request| (request, reply)))
    }

    /// Closes the link, and returns the requests whose replies will never come.
    pub fn close(&mut self) -> VecDeque<Request> {
        self.link = None;
        self.in_flight = 0;
        let mut unanswered = std::mem::take(&mut self.waiting);
        for request in &mut unanswered {
            request.resent = true;
            request.asking = None;
        }
        unanswered
    }
}
