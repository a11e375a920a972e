"""What `find` needs of a store's matches, to weigh a query's pairs among them."""

from functools import cached_property

import pyarrow as pa
import pyarrow.compute as pc

from midimatch_spark.media.midi import read_midi
from midimatch_spark.model.registry import HasherFile, load_hasher
from midimatch_spark.reranking.claims import ALIKE
from midimatch_spark.settings import Settings
from midimatch_spark.songs.sketches import Sketch, sketch_of
from midimatch_spark.sources.collection import Side
from midimatch_spark.stages import blocks, kin, ranking, reviews
from midimatch_spark.stages.narrow import among, without
from midimatch_spark.stages.queries import Query
from midimatch_spark.store import schemas
from midimatch_spark.store.batches import stored_rows
from midimatch_spark.store.decisions import decisions_of
from midimatch_spark.store.schemas import Row
from midimatch_spark.store.store import Store

_RECORDINGS = "audio_id string, duration_s double"
_MIDIS = "midi_id string, descriptors binary, batch int"
_JUDGED = f"{ranking.WEIGHED}, verify boolean"


class Context:
    """A store's files and verdicts. Each method gives what a run would, if one query were added to them."""

    def __init__(self, store: Store, file: HasherFile, settings: Settings) -> None:
        self.store = store
        self.file = file
        self.settings = settings
        self.acceptance = file.acceptance(settings.rerank)
        self.recordings = self._table("recordings", _RECORDINGS)
        self.midis = self._table("midis", _MIDIS)
        self.decisions = decisions_of(store)

    def cases_of_kin(self, query: Query, judged: pa.Table) -> list[Row]:
        """Search those pairs of a query in full that the files of one song suggest. `judged` is its candidates."""
        midis = self._midis_with(query)
        verdicts = self._verdicts_with(judged)
        if query.side == "audio":
            verdicts = verdicts.filter(pc.field("audio_id") == query.id)
        else:  # only a leader that is like it can bring it to a recording
            [own] = kin.whole_descriptors(pa.array([query.hashed.descriptors.tobytes()]))
            midis = midis.filter(kin.whole_descriptors(midis["descriptors"]) @ own >= ALIKE)
        pairs = kin.untried(verdicts, midis, self.settings).filter(pc.field(schemas.ID[query.side]) == query.id)
        return self._cases(query, pairs)

    def cases_confirmed(self, query: Query, judged: pa.Table) -> list[Row]:
        """Search those pairs of a query in full that a person has confirmed, and that have no full verdict."""
        pairs = reviews.unjudged(self.decisions, judged).filter(pc.field(schemas.ID[query.side]) == query.id)
        return reviews.without_precheck(schemas.as_table(self._cases(query, pairs), schemas.CASE)).to_pylist()

    def _cases(self, query: Query, pairs: pa.Table) -> list[Row]:
        if not len(pairs):
            return []
        searcher = self.file.searcher()
        side: Side = "audio" if query.side == "midi" else "midi"
        key = schemas.ID[side]
        columns = [key, *schemas.names(blocks.SCHEMA[side])]
        others = kin.hashed_by_id(self.store.arrow(schemas.TABLE[side], columns, (key, pairs[key].to_pylist())))
        if not others:
            return []
        if query.side == "midi":
            return list(kin.cases_of(searcher, query.id, query.hashed, others))
        recording = {query.id: searcher.with_profiles([query.hashed])[0]}
        return [case for midi_id, midi in others.items() for case in kin.cases_of(searcher, midi_id, midi, recording)]

    def standings(self, query: Query, judged: pa.Table) -> tuple[pa.Table, int]:
        """Do `ranking.weighed` on the store's verdicts and a query's. Also gives the store's size for e-values."""
        recordings = self.recordings
        if query.side == "audio":
            own = schemas.as_table([{"audio_id": query.id, "duration_s": query.hashed.duration_s}], _RECORDINGS)
            recordings = pa.concat_tables([without(recordings, own, ["audio_id"]), own])
        verdicts = self._verdicts_with(judged)
        lacking = without(ranking.to_compare(verdicts), self._kinships, ["first", "second"])
        lacking = among(lacking, ranking.to_compare(among(verdicts, judged, ["audio_id"])), ["first", "second"])
        sketches = self._sketches(query, kin.midis_in(lacking))
        found = [
            pair | {"log_odds": kin.kinship_of(sketches[pair["first"]], sketches[pair["second"]])}
            for pair in lacking.to_pylist()
        ]
        kinships = pa.concat_tables([self._kinships, schemas.as_table(found, schemas.KINSHIP)])
        searched = ranking.Searched(len(self._midis_with(query)), recordings)
        size = self.acceptance.size_of(recordings["duration_s"])
        return ranking.weighed(verdicts, kinships, searched, self.acceptance), size

    def _table(self, table: str, schema: str) -> pa.Table:
        if table not in self.store.tables():
            return schemas.as_table([], schema)
        return self.store.arrow(table, schemas.names(schema)).cast(schemas.arrow_schema(schema))

    @cached_property
    def _verdicts(self) -> pa.Table:
        """Those that have a say, which were all verified."""
        rows = self._table("matches", ranking.WEIGHED.replace("p_value", "e_value"))
        p_values = pc.divide(rows["e_value"], float(max(self.acceptance.size_of(self.recordings["duration_s"]), 1)))
        rows = ranking.with_a_say(rows.append_column("p_value", p_values))
        rows = among(among(rows, self.midis, ["midi_id"]), self.recordings, ["audio_id"])
        return rows.append_column("verify", pa.repeat(True, len(rows)))

    @cached_property
    def _kinships(self) -> pa.Table:
        pieces = [piece for piece in self.store.manifest.rerank.kinships if not self.store.piece_damage([piece])]
        if not pieces:
            return schemas.as_table([], schemas.KINSHIP)
        return self.store.arrow_pieces(pieces, schemas.names(schemas.KINSHIP))

    def _verdicts_with(self, judged: pa.Table) -> pa.Table:
        """A query that is in the store already has its pairs judged again."""
        return pa.concat_tables([without(self._verdicts, judged, kin.PAIR), judged.select(schemas.names(_JUDGED))])

    def _midis_with(self, query: Query) -> pa.Table:
        if query.side == "audio":
            return self.midis
        own = schemas.as_table([{"midi_id": query.id, "descriptors": query.hashed.descriptors.tobytes()}], _MIDIS)
        return pa.concat_tables([without(self.midis, own, ["midi_id"]), own])

    def _sketches(self, query: Query, midi_ids: list[str]) -> dict[str, Sketch]:
        stored = self.midis.filter(pc.field("midi_id").isin(pa.array(set(midi_ids) - {query.id}, pa.string())))
        files = stored_rows(
            self.store, "midi", stored["midi_id"].to_pylist(), stored["batch"].to_pylist(), ["features"]
        )
        files[query.id] = {"features": query.hashed.features}
        return {key: sketch_of(read_midi(files[key]["features"]), load_hasher().guide) for key in midi_ids}
