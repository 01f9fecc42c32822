"""The baseline for decisions: a FastAPI route that commits one row through SQLAlchemy."""

import os

import uvicorn
from fastapi import FastAPI
from pydantic import BaseModel
from sqlalchemy import Column, Integer, MetaData, Table, Text, create_engine, insert, make_url

rows = Table("bare", MetaData(), Column("id", Integer, primary_key=True), Column("value", Text))


class Body(BaseModel):
    """The one field of a decision's request that the bare route reads."""

    time_of_day: str


def main():
    """Serve the route on $PORT, with the database at $URL."""
    url = make_url(os.environ["URL"]).set(drivername="postgresql+psycopg2")
    engine = create_engine(url, pool_size=10)
    app = FastAPI()
    rows.create(engine, checkfirst=True)

    @app.post("/{anything:path}", status_code=201)
    def insert_row(body: Body):
        """Commit one row, whatever the path."""
        with engine.begin() as db:
            db.execute(insert(rows), {"value": body.time_of_day})
        return {"action": 0}

    uvicorn.run(app, port=int(os.environ["PORT"]), access_log=False, log_level="warning")


if __name__ == "__main__":
    main()
