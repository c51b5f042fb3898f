"""Fills the catalogue with made-up products, and recommends some to two shoppers."""

import os

import numpy as np
from models import Brand, Product, Shopper
from sqlalchemy import create_engine, insert, select
from sqlalchemy.orm import Session


def stock(session: Session, count: int = 1000) -> None:
    rng = np.random.default_rng(0)
    session.add_all([Brand(id=1, name="House"), Brand(id=2, name="Other")])
    session.add_all([Shopper(id=1, weights={"look": 4}), Shopper(id=2, weights={"specs": 4})])
    session.flush()
    rows = [
        {"id": n, "price": n % 100, "brand_id": 1 + n % 2, "embedding": rng.normal(size=48)}
        for n in range(count)
    ]
    session.execute(insert(Product), rows)
    session.commit()


def recommend(session: Session, shopper: Shopper, viewed: Product) -> list[tuple[Product, float]]:
    """Cheap products of the house brand that are like the viewed one, in this shopper's eyes."""
    eligible = select(Product).join(Brand).where(Brand.name == "House", Product.price < 50)
    statement = Product.sketch.search(eligible, viewed.embedding, shopper.weights, limit=5)
    return [(product, distance) for product, distance in session.execute(statement)]


if __name__ == "__main__":
    with Session(create_engine(os.environ["DATABASE_URL"])) as session:
        if session.get(Product, 1) is None:
            stock(session)
        for shopper in session.scalars(select(Shopper).order_by(Shopper.id)).all():
            found = recommend(session, shopper, session.get_one(Product, 1))
            print(shopper.weights, [product.id for product, _ in found])
