"""Weighted search over HTTP, for the collection `items` of the database at DATABASE_URL.

Run it with `uvicorn service:app`. It needs fastapi, uvicorn and psycopg-pool.
"""

import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from fastapi import FastAPI, Request
from fastapi.responses import JSONResponse
from psycopg_pool import AsyncConnectionPool
from pydantic import BaseModel, Field

import cdr_pg


class Question(BaseModel):
    query: list[float]
    weights: dict[str, float] | None = None
    filter: dict[str, Any] | None = None
    limit: int = Field(10, le=100)


class Marks(BaseModel):
    liked: list[int]
    disliked: list[int] = []


@asynccontextmanager
async def lifespan(app: FastAPI) -> AsyncIterator[dict[str, Any]]:
    async with AsyncConnectionPool(os.environ["DATABASE_URL"], open=False) as pool:
        db = await cdr_pg.connect_async(pool)
        yield {"items": await db.collection("items")}


app = FastAPI(lifespan=lifespan)


@app.exception_handler(cdr_pg.InvalidInputError)
async def refuse(request: Request, error: Exception) -> JSONResponse:
    return JSONResponse({"detail": str(error)}, status_code=422)


@app.post("/search")
async def search(question: Question, request: Request) -> list[cdr_pg.Hit]:
    return await request.state.items.search(
        question.query, question.weights, question.limit, filter=question.filter
    )


@app.post("/recommend")
async def recommend(marks: Marks, request: Request) -> list[cdr_pg.Hit]:
    return await request.state.items.recommend(marks.liked, marks.disliked)
