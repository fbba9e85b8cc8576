"""The conversation with a client that sends samples."""

import asyncio
import json
import time

import numpy as np
from aiohttp import WSCloseCode, WSMsgType

from fpcg_ml.runtime.daemon import protocol
from fpcg_ml.runtime.daemon.connection import Connection
from fpcg_ml.runtime.daemon.hub import Hub
from fpcg_ml.runtime.daemon.protocol import Frame, Hello, ProtocolError
from fpcg_ml.runtime.daemon.session import Session

_PAUSE_S = 0.02
"""A frame that comes sooner after a reply may have been here already. The other streams then get a turn."""


async def serve_producer(connection: Connection, hub: Hub, hello: Hello) -> None:
    with connection.kept_waiting():
        session = await hub.open(hello)
    previous, session.connection = session.connection, connection
    if previous:
        previous.cut()
    try:
        async with session.lock:
            if session.ended:  # during the last frame of the previous connection
                raise ProtocolError("cannot_resume", "That stream has ended. Start a new stream.")
            ready = _ready(session, hello)
        await connection.socket.send_str(ready)
        # In a task of its own, so that a frame need not resume all of aiohttp's coroutines above this one.
        await asyncio.create_task(_take_frames(connection, hub, session))
    finally:
        if session.connection is connection:
            session.connection = None
            if session.ended:
                await hub.end(session, session.ended)


async def _take_frames(connection: Connection, hub: Hub, session: Session) -> None:
    channels, dtype = len(session.hello.layout.names), np.dtype(protocol.DTYPES[session.hello.dtype])
    replied_s = 0.0
    async for message in connection.socket:
        if message.type is WSMsgType.BINARY:
            started_s = time.perf_counter()
            frame = protocol.parse_frame(message.data, channels, dtype)
            async with session.lock:
                if session.connection is not connection:
                    return
                if session.offered_model is not hub.model:
                    await hub.offer_model(session)
                status = await session.accept(frame)
                reply = _acknowledgement(frame, status, session)
            hub.metrics.frames[status].inc()
            # This waits for a client that does not read, and so stops taking its frames.
            await connection.socket.send_str(reply)
            had_no_pause, replied_s = started_s - replied_s < _PAUSE_S, time.perf_counter()
            hub.metrics.frame_seconds.observe(replied_s - started_s)
            if had_no_pause:
                await asyncio.sleep(0)
        elif message.type is WSMsgType.ERROR:
            if getattr(message.data, "code", None) == WSCloseCode.MESSAGE_TOO_BIG:
                raise ProtocolError(
                    "frame_too_large", f"A frame has at most {protocol.MAX_FRAME_BYTES} bytes."
                )
            return
        elif protocol.parse_message(message.data).get("type") == "end":
            await hub.end(session, "shutdown" if hub.is_closing else "finished")
            return
        else:
            raise ProtocolError("bad_message", 'After the hello, the only text message is {"type": "end"}.')


def _acknowledgement(frame: Frame, status: str, session: Session) -> str:
    events = session.take_events()
    is_recorded = status == "ok" and session.recorder is not None and session.recorder.failure is None
    return (
        f'{{"type":"ack","frame":{frame.number},"status":"{status}","next_sample":{session.next_sample},'
        f'"recorded":{"true" if is_recorded else "false"},'
        f'"late_s":{session.lateness.late_s(time.monotonic()):.3f},"events":{events}}}'
    )


def _ready(session: Session, hello: Hello) -> str:
    layout = hello.layout
    return json.dumps(
        {
            "type": "ready",
            "protocol": protocol.PROTOCOL,
            "resume_key": session.resume_key,
            "next_frame": session.next_frame,
            "next_sample": session.next_sample,
            "model": session.feed.model.label,
            "lookahead_s": session.feed.traits.lookahead_s,
            "mother_checked": session.feed.traits.mother_checked,
            "abdominal": [layout.names[row] for row in layout.abdominal],
            "thoracic": [layout.names[row] for row in layout.thoracic],
            "notes": hello.notes,
            "log": session.recorder and session.recorder.path.name,
            "event_count": session.event_count,
            "events": session.events_after(hello.events_seen),
        }
    )
