"""Continuous batching over a paged cache."""

from __future__ import annotations

import functools
import random
import threading
from collections import deque
from collections.abc import Iterable
from typing import NoReturn

import numpy as np

from etc_cute.checkpoints.generation import Generation
from etc_cute.errors import ArgumentError, ModelError, check_count
from etc_cute.models.decoder.capacity import MAX_CONTEXT, PAGE, Capacity, pages_for
from etc_cute.models.decoder.stepper import TokenSpan
from etc_cute.serving.flight import Flight, Launch, PlainLaunch, Steps
from etc_cute.serving.processors import make_processors
from etc_cute.serving.request import Request, as_ids
from etc_cute.serving.sampling import Sampler


class Engine:
    """Requests join and leave between steps. Calls from several threads take turns.

    They start in order, each once there are pages for its longest length. So none is ever put back, and none starves.
    """

    def __init__(
        self,
        launch: Launch | Steps,
        capacity: Capacity,
        pages: int,
        vocabulary: int,
        stop_tokens: Iterable[int],
        seed: int | None = None,
        generation: Generation | None = None,
    ) -> None:
        """``seed`` gives the seeds of requests that have none, which must be the same on every rank."""
        self._seeds, self._generation, self._turn = random.Random(seed), generation or Generation(), threading.RLock()
        self._prepare = launch.prepare if isinstance(launch, Steps) else functools.partial(PlainLaunch, launch)
        self._capacity, self._pages, self._vocabulary = capacity, pages, vocabulary
        # The step to come if no request joins or leaves.
        self._next: Flight | None = None
        self._stop_tokens = tuple(stop_tokens)
        self._waiting: deque[Request] = deque()
        # Each running request's row of the page table, in the order of their start.
        self._seats: dict[Request, int] = {}
        self._page_table = np.zeros((capacity.max_batch, pages_for(capacity.max_context)), np.int32)
        self._free_seats, self._free_pages = list(range(capacity.max_batch)), list(range(pages))[::-1]

    def __reduce__(self) -> NoReturn:
        raise ArgumentError(
            "a Decoder or its Engine cannot be copied or pickled, since it owns a bound kernel and a cache; "
            "call Decoder.from_pretrained again"
        )

    @property
    def waiting(self) -> int:
        return len(self._waiting)

    @property
    def running(self) -> int:
        return len(self._seats)

    def submit(
        self,
        prompt: Iterable[int],
        max_new_tokens: int = 32,
        *,
        stop_tokens: Iterable[int] | None = None,
        temperature: float | None = 0.0,
        top_p: float | None = None,
        top_k: int | None = None,
        seed: int | None = None,
        keep_logits: bool = False,
    ) -> Request:
        """Queues a prompt. ``stop_tokens``, ``temperature``, ``top_p`` and ``top_k`` are the model's own if None."""
        check_count("max_new_tokens", max_new_tokens, MAX_CONTEXT)
        stops = frozenset(as_ids("stop_tokens", self._stop_tokens if stop_tokens is None else stop_tokens))
        ids, own = as_ids("a prompt", prompt), self._generation
        with self._turn:
            sampler = Sampler(
                own.temperature if temperature is None else temperature,
                own.top_p if top_p is None else top_p,
                self._seeds.getrandbits(64) if seed is None else seed,
                own.top_k if top_k is None else top_k,
            )
            request = Request(ids, max_new_tokens, stops, sampler, [] if keep_logits else None)
            self._check(request)
            possible_stops = [token for token in stops if 0 <= token < self._vocabulary]
            request._processors = make_processors(own, ids, max_new_tokens, possible_stops, sampler)
            self._waiting.append(request)
        return request

    def _check(self, request: Request) -> None:
        if not request.prompt:
            raise ArgumentError("a prompt needs at least one token")
        for token in (min(request.prompt), max(request.prompt)):
            if not 0 <= token < self._vocabulary:
                raise ArgumentError(f"the token id {token} is outside the vocabulary of {self._vocabulary}")
        for name, most in (("max_context", self._capacity.max_context), ("cache_tokens", self._pages * PAGE)):
            if request._context > most:
                raise ArgumentError(
                    f"a prompt of {len(request.prompt)} tokens with max_new_tokens={request.max_new_tokens} "
                    f"needs a context of {request._context}, so it can never fit {name}={most}"
                )

    def cancel(self, request: Request) -> None:
        """Frees its pages. A request that has finished stays as it is."""
        with self._turn:
            if request in self._seats:
                self._release(request)
            elif request in self._waiting:
                self._waiting.remove(request)
            else:
                return
            request.finish_reason = "cancelled"

    def step(self, prompts_first: bool = False) -> list[tuple[Request, int]]:
        """One launch, unless there is nothing to do. Gives the new tokens. If it raises, it may be repeated.

        With ``prompts_first``, decoding pauses while any running request is still in its prompt.
        A request for which no token can be chosen ends as an "error", and the step raises and advances no other.
        """
        chosen, failed = self._step(prompts_first)
        if failed:
            raise ModelError(failed[0].error)
        return chosen

    def _step(
        self, prompts_first: bool = False, runs_ahead: bool = False
    ) -> tuple[list[tuple[Request, int]], list[Request]]:
        """A caller that will go on ``runs_ahead``: the next step is launched as soon as its ids are known."""
        with self._turn:
            self._admit()
            if (flight := self._start(prompts_first)) is None:
                return [], []
            following = self._plan_following(flight) if flight.is_asynchronous else None
            flight.wait()
            if (tokens := flight.read()) is None:
                return [], self._fail(flight)
            if following and runs_ahead and not (self._waiting and self._has_room_after(following)):
                _launch_unless_stopped(following, flight.due, tokens)
            self._advance(flight, tokens)
            if following and following.is_launched:
                following.queue_choice()
            self._next = following
            return list(zip(flight.due, tokens, strict=True)), []

    def _start(self, prompts_first: bool) -> Flight | None:
        flight, self._next = self._next, None
        if flight is not None and flight.requests != list(self._seats):
            # All that it writes will be written again. But the next launch may be on another stream.
            if flight.is_launched:
                flight.wait()
            flight = None
        if flight is not None and flight.is_launched:
            return flight
        in_prompt = [request for request in self._seats if prompts_first and not request.tokens]
        if not (pieces := self._choose_tokens(in_prompt or self._seats)):
            return None
        flight = flight or self._plan({r: range(r._cached, r._cached + len(ids)) for r, ids in pieces.items()})
        flight.launch([token for ids in pieces.values() for token in ids])
        flight.queue_choice()
        return flight

    def _plan_following(self, flight: Flight) -> Flight | None:
        """While ``flight`` runs, if all will then be decoding."""
        if len(flight.due) < len(self._seats):
            return None
        going_on = [request for request in flight.due if len(request.tokens) + 1 < request.max_new_tokens]
        spans = {request: range(flight.spans[request].stop, flight.spans[request].stop + 1) for request in going_on}
        return self._plan(spans) if spans else None

    def _has_room_after(self, following: Flight) -> bool:
        return len(following.requests) < len(self._seats) or self._can_admit()

    def _can_admit(self) -> bool:
        return bool(self._free_seats) and pages_for(self._waiting[0]._context) <= len(self._free_pages)

    def _admit(self) -> None:
        while self._waiting and self._can_admit():
            request = self._waiting.popleft()
            seat, pages = self._free_seats.pop(), pages_for(request._context)
            self._seats[request] = seat
            self._page_table[seat, :pages] = [self._free_pages.pop() for _ in range(pages)]

    def _release(self, request: Request) -> None:
        seat = self._seats.pop(request)
        self._free_pages += self._page_table[seat, : pages_for(request._context)].tolist()
        self._free_seats.append(seat)

    def _choose_tokens(self, requests: Iterable[Request]) -> dict[Request, list[int]]:
        """Prompts are taken in order, so those that are past theirs come first, and never miss a step."""
        pieces, room = {}, self._capacity.max_tokens
        for request in requests:
            if room:
                pieces[request] = request._pending(room)
                room -= len(pieces[request])
        return pieces

    def _plan(self, positions: dict[Request, range]) -> Flight:
        spans = {
            request: TokenSpan(self._seats[request], at.start, at.stop, len(request.prompt), _count_logits(request, at))
            for request, at in positions.items()
        }
        return Flight(spans, self._prepare([*spans.values()], self._page_table), self._vocabulary)

    def _fail(self, flight: Flight) -> list[Request]:
        failed = [request for request in flight.due if request.error]
        for request in failed:
            _take_in(flight, request)
            request.finish_reason = "error"
            self._release(request)
        return failed

    def _advance(self, flight: Flight, tokens: list[int]) -> None:
        for request in flight.requests:
            _take_in(flight, request)
        for request, token in zip(flight.due, tokens, strict=True):
            request._sampler.draw()
            request._append(token)
            if request.finish_reason:
                self._release(request)


def _take_in(flight: Flight, request: Request) -> None:
    request._cached = flight.spans[request].stop
    if request._logits is not None:
        request._logits.append(flight.logits_of(request))


def _launch_unless_stopped(following: Flight, due: list[Request], tokens: list[int]) -> None:
    if len(following.requests) < len(due):
        tokens = [token for request, token in zip(due, tokens, strict=True) if request in following.spans]
    if not any(token in request.stop_tokens for request, token in zip(following.requests, tokens, strict=True)):
        following.launch(tokens)


def _count_logits(request: Request, positions: range) -> int:
    """A greedy request's too: the kernel's choice is a valid id even among NaNs."""
    return len(positions) if request._logits is not None else int(positions.stop >= len(request.prompt))
