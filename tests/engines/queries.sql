-- Each line is a query that the embedded engine must answer as Spark does.
select * from matches order by midi_id, audio_id limit 3
select MIDI_PATH, Rank as Place from Matches where accepted order by 1
select m.*, r.kind from matches m join recordings r on m.audio_id = r.audio_id where accepted order by midi_id
select * from matches join recordings using (audio_id) where accepted order by midi_id limit 1
select song_id, representative, paths from songs join midis using (midi_id) order by 1, 2 desc
select a.midi_id, b.midi_id from songs a left join songs b on a.midi_id < b.midi_id order by 1, 2
select midi_id from midis left anti join (select * from matches where accepted) using (midi_id)
select midi_id from midis m left semi join matches x on m.midi_id = x.midi_id and x.accepted order by 1
select count(*) from midis cross join recordings
select count(*), count(distinct midi_id), count(track_id), count_if(accepted), sum(rank), min(rank), max(audio_path) from matches
select avg(confidence), round(avg(confidence), 2), median(log_odds), percentile(log_odds, 0.25) p, percentile(rank, 0.3) q from matches
select stddev(rank) a, stddev_samp(rank) b, stddev_pop(rank) c, variance(rank) d, corr(rank, log_odds) e from matches
select bool_and(accepted) a, bool_or(accepted) b, max_by(audio_id, log_odds) c, min_by(audio_id, e_value) d from matches where rank = 1 group by midi_id order by midi_id
select sort_array(collect_list(semitones)) a, sort_array(collect_set(rank), false) b, collect_list(track_id) c, collect_set(track_id) d from matches
select collect_list(rank) a, collect_set(rank) b, sum(rank) c, count_if(accepted) d from matches where rank < 0
select count(*) filter (where accepted) n from matches
select midi_id, count(*) n from matches group by midi_id having n > 1 order by n desc, midi_id limit 2 offset 1
select accepted, count(*) from matches group by 1 order by count(*)
select accepted, count(*) n from matches group by all order by all
select distinct rank from matches order by rank desc
select e from (select nullif(rank, 1) e from matches) order by e limit 9
select e from (select nullif(rank, 1) e from matches) order by e desc limit 50
with best as (select * from matches where rank = 1) select midi_id from best where not accepted
select midi_id from midis except select midi_id from matches where accepted
select rank from matches intersect select 2 union all select 2
select 1 x union select 1
select midi_id from midis m where not exists (select 1 from matches x where x.midi_id = m.midi_id and accepted)
select midi_id from midis where midi_id in (select midi_id from matches where accepted) order by 1
select (select max(rank) from matches) most
select * from values (1, 'a'), (2, null) as t(n, s) order by n
select row_number() over w a, rank() over w b, dense_rank() over w c, percent_rank() over w d, cume_dist() over w e, ntile(2) over w f from matches window w as (partition by midi_id order by rank) order by midi_id, rank
select lag(rank) over (order by midi_id, rank) a, lead(rank, 2, 0) over (order by midi_id, rank) b, first_value(rank) over (partition by midi_id order by rank) c, last_value(rank) over (partition by midi_id order by rank) d from matches order by midi_id, rank
select sum(rank) over (order by midi_id, rank rows between 1 preceding and current row) s from matches order by midi_id, rank
select paths[0], size(paths), element_at(paths, 1), element_at(paths, -1) from midis order by 1
select p[0] first, p[size(p) - 1] last from (select paths p from midis) order by 1
select m.paths[0] p from midis m join songs using (midi_id) where m.paths[0] like '%-1.mid'
select array(5, 6, 7)[rank - 1] n from matches where rank < 4 order by 1
select split(audio_path, '/')[1] a, element_at(split(audio_path, '[/.]'), -2) b, split('a,b,', ',') c from matches order by 2
select midi_id, explode(paths) as path from midis order by 1
select explode(paths) from midis order by 1
select midi_id, part from matches lateral view explode(parts_heard) t as part where accepted order by 1, 2
select array_contains(paths, 'x') a, array_join(paths, '|') b, array_min(hashes) c, array_max(hashes) d from midis order by 2
select transform(paths, p -> upper(p)) a, filter(paths, p -> p like '%1%') b from midis order by midi_id
select size(parts_heard) a from matches order by midi_id, rank
select rank + 1, rank - 1, rank * 2, rank / 2, rank % 2, -rank a, -rank % 2 b, (rank) from matches order by midi_id, rank
select 7 / 2 a, 1.5 * 2 b, 1e3 c, 0.1 + 0.2 d, 2147483647 + 1L e
select rank = 1 a, rank <> 1 b, rank != 1 c, rank == 1 d, rank <= 2 e, rank >= 2 f, track_id <=> null g, rank between 2 and 3 h, rank in (1, 3) i, track_id is null j, accepted is not true k, accepted or rank > 5 and not accepted l from matches order by midi_id, rank
select case when accepted then 'yes' else 'no' end a, case rank when 1 then 1 end b, if(accepted, 1, 0) c, coalesce(track_id, 'none') d, nvl(track_id, '') e, ifnull(track_id, '') f from matches order by midi_id, rank
select greatest(1, null, 3) a, least(2, null) b, abs(-2) c, sqrt(4) d, exp(1) e, ln(2) f, log10(1000) g, log2(8) h, log(2, 8) i, pow(2, 3) j, log(10) k
select ln(0) a, log10(0) b, log10(-1) c
select round(2.5) a, round(-2.5) b, round(log_odds, 1) c, floor(log_odds) d, ceil(log_odds) e, round(rank) f from matches order by midi_id, rank
select cast(log_odds as int) a, cast(2.7 as int) b, cast(accepted as int) c, cast(rank as double) d, cast(rank as string) e, cast('12' as bigint) f, int(-2.7) h, rank::double i from matches order by midi_id, rank
select lower('Àb') a, upper('àb') b, length('àb') c, trim('  a ') d, ltrim('  a ') e, rtrim('  a ') f, 'a' || 'b' g, concat('a', null) h, concat_ws('-', 'a', null, 'b') i, concat('n', 1) j
select substring('abcde', 2, 2) a, substr('abcde', -2) b, substring('abcde', 0, 2) c, left('abc', 2) d, right('abc', 2) e, instr('abc', 'c') f, locate('c', 'abc') g, replace('aba', 'a', 'x') h, md5('a') i
select startswith('abc', 'a') a, endswith('abc', 'a') b, contains('abc', 'b') c, "it's" d, 'it\'s' e, 'a\\b' f, r'a\d' g
select 'abc' like 'a%' a, 'abc' like 'A%' b, 'abc' ilike 'A%' c, 'a_c' like 'a\\_c' d, 'abc' not like 'a_c' e, 'abc' like 'a\\_c' f
select audio_path rlike 'take-[12]' a, regexp_extract(audio_path, '([^/]+)\\.ogg$', 1) b, regexp_extract(audio_path, '(\\d)') c, regexp_replace(audio_path, '[a-k]', '') d, regexp_extract(audio_path, 'zzz', 0) e from matches order by midi_id, rank
select `midi_id` as `a b` from `midis` order by `a b`;
select count_if(accepted) n, '=1' text, array(1.5) list from matches
select chord, round(sum(end_s - start_s)) seconds from chords group by chord order by seconds desc, chord limit 5
select rank + 1 as next, next * 2 as twice from matches order by 1 limit 1
select -rank as rank from matches where rank = 2 order by rank limit 1
select channel, program from parts order by 1, 2
select * from (select count(*) from midis)
select rank from matches where rank = '2' limit 1
select substring_index(audio_path, '/', -1) a, substring_index(audio_path, '/', 2) b from matches order by 1
select substring_index('a.b', '.', 5) a, substring_index('a.b', '.', -5) b, substring_index('a.b', '.', 0) c, substring_index('a?b', '?', 1) d
select round(log_odds, 2) a, round(log_odds) b, round(e_value, 12) c, round(rank / 8, 2) d, round(1234.5d, -1) e from matches order by midi_id, rank
select sort_array(array(2, null, 1)) a, sort_array(array(2, null, 1), false) b, array_join(array('a', null), '-') c, array_max(array(1, null)) d
select transform(array(paths), p -> p[0]) a from midis order by midi_id
select n, p from (select 1 n, filter(paths, p -> false) ps from midis) lateral view explode(ps) t as p
select count_if(accepted) over (partition by midi_id) n, collect_list(rank) over (partition by midi_id order by rank) l from matches order by midi_id, rank
select count_if(accepted) filter (where rank < 0) n, count(distinct midi_id, accepted) m from matches
select cast(avg(rank) as int) a, cast(max(confidence) * 2.5 as bigint) b, concat(min(rank), '-', max(audio_id)) c from matches
select paths[0] p, count(*) n from midis group by paths[0] order by paths[0]
select round(confidence, 1) c, count(*) n from matches group by c having count_if(accepted) = 0 order by c
select substring('abc', -5, 3) a, left('abc', -1) b, right('abc', 0) c, locate('a', 'aba', 2) d, trim(both 'x' from 'xax') e
describe matches
show tables
