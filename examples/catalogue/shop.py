"""Fills the catalogue with made-up products, and recommends some to two shoppers."""

import os

import numpy as np
from models import Brand, Product, Shopper
from sqlalchemy import create_engine, insert, select, text
from sqlalchemy.orm import Session


def stock(session: Session, count: int = 500) -> None:
    rng = np.random.default_rng(0)
    session.add_all(Brand(id=n, ships_abroad=n < 4) for n in range(6))
    session.add_all([Shopper(id=1, weights={"look": 4}), Shopper(id=2, weights={"price": 4})])
    session.flush()
    rows = [
        {
            "id": n,
            "in_stock": n % 5 > 0,
            "price": int(rng.integers(5, 500)),
            "brand_id": n % 6,
            "look": None if n % 10 == 9 else rng.normal(size=16),
            "description": rng.normal(size=24),
        }
        for n in range(count)
    ]
    session.execute(insert(Product).execution_options(render_nulls=True), rows)
    session.commit()


def recommend(session: Session, shopper: Shopper, viewed: Product) -> list[tuple[Product, float]]:
    """Products that can be sent abroad and are like the viewed one, in this shopper's eyes."""
    eligible = (
        select(Product)
        .join(Brand)
        .where(Brand.ships_abroad, Product.in_stock, Product.id != viewed.id)
    )
    statement = Product.alike.search(eligible, viewed, shopper.weights, limit=5)
    return [(product, distance) for product, distance in session.execute(statement)]


if __name__ == "__main__":
    with Session(create_engine(os.environ["DATABASE_URL"])) as session:
        if session.get(Product, 1) is None:
            stock(session)
            # The migration made the space on an empty table. Now there is something to measure.
            session.execute(text("SELECT cdr.refit_space('products', 'alike')"))
            session.commit()
        for shopper in session.scalars(select(Shopper).order_by(Shopper.id)).all():
            found = recommend(session, shopper, session.get_one(Product, 1))
            print(shopper.weights, [product.id for product, _ in found])
