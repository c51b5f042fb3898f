"""A catalogue whose products are compared by four things, and shoppers who weigh them."""

from pgvector.sqlalchemy import VECTOR
from sqlalchemy import ForeignKey
from sqlalchemy.dialects.postgresql import JSONB
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column, relationship

from cdr_pg.sqlalchemy import Space


class Base(DeclarativeBase):
    pass


class Brand(Base):
    __tablename__ = "brands"
    id: Mapped[int] = mapped_column(primary_key=True)
    ships_abroad: Mapped[bool]


class Product(Base):
    __tablename__ = "products"
    id: Mapped[int] = mapped_column(primary_key=True)
    in_stock: Mapped[bool]
    price: Mapped[int]
    brand_id: Mapped[int] = mapped_column(ForeignKey("brands.id"))
    brand: Mapped[Brand] = relationship()
    # The embeddings of a photo, which some products lack, and of a text.
    look: Mapped[list[float] | None] = mapped_column(VECTOR(16))
    description: Mapped[list[float]] = mapped_column(VECTOR(24))
    alike = Space(
        "alike",
        {
            "look": "cosine",
            "description": "cosine",
            "price": "log",
            "brand": {"kind": "category", "column": "brand_id"},
        },
        index=True,
    )


class Shopper(Base):
    __tablename__ = "shoppers"
    id: Mapped[int] = mapped_column(primary_key=True)
    weights: Mapped[dict[str, float]] = mapped_column(JSONB)
