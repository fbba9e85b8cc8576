"""The conversation with a live page."""

import asyncio
import json
from typing import Any

from aiohttp import WSMsgType

from fpcg_ml.runtime.daemon.connection import Connection
from fpcg_ml.runtime.daemon.hub import Hub
from fpcg_ml.runtime.daemon.protocol import parse_message

_UPDATE_S = 0.25


async def serve_viewer(connection: Connection, hub: Hub, wish: dict[str, Any]) -> None:
    """Send the present state a few times a second. `wish` is the viewer's last message, naming a stream."""
    shown_id: str | None = None
    sent: dict[str, int] = {}
    while True:
        name = wish.get("stream")
        session = hub.sessions.get(name) if isinstance(name, str) else None
        update: dict[str, Any] = {
            "type": "update",
            "model": hub.model.label,
            "load": round(hub.pool.load, 2),
            "streams": hub.summaries(),
        }
        if session:
            is_first = session.id != shown_id
            shown_id, sent = session.id, {} if is_first else sent
            update["detail"] = {"id": session.id, "first": is_first, **session.display.detail(sent)}
        try:
            async with asyncio.timeout(hub.settings.patience_s):
                await connection.socket.send_str(json.dumps(update, separators=(",", ":")))
        except TimeoutError:
            hub.metrics.errors.labels("viewer_not_reading").inc()
            connection.cut()
            return
        # Wishes that come in between change only the next update, so a viewer cannot raise the rate.
        try:
            async with asyncio.timeout(_UPDATE_S):
                while (message := await connection.socket.receive()).type is WSMsgType.TEXT:
                    wish, shown_id = parse_message(message.data), None
                    await asyncio.sleep(0.01)
                return
        except TimeoutError:
            pass
