"""A catalogue whose products have three embedded fields, and shoppers who weigh them."""

from pgvector.sqlalchemy import VECTOR
from sqlalchemy import ForeignKey
from sqlalchemy.dialects.postgresql import JSONB
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column, relationship

from cdr_pg import Matrix
from cdr_pg.sqlalchemy import Sketch

FIELDS = {"look": 16, "text": 24, "specs": 8}


class Base(DeclarativeBase):
    pass


class Brand(Base):
    __tablename__ = "brands"
    id: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str]


class Product(Base):
    __tablename__ = "products"
    id: Mapped[int] = mapped_column(primary_key=True)
    price: Mapped[int]
    brand_id: Mapped[int] = mapped_column(ForeignKey("brands.id"))
    brand: Mapped[Brand] = relationship()
    embedding: Mapped[list[float]] = mapped_column(VECTOR(48))
    sketch = Sketch(
        "embedding", Matrix(48, compression=2, fields=FIELDS, name="products"), index=True
    )


class Shopper(Base):
    __tablename__ = "shoppers"
    id: Mapped[int] = mapped_column(primary_key=True)
    weights: Mapped[dict[str, float]] = mapped_column(JSONB)
