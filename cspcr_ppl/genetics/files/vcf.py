"""VCF and BCF files: one pass notes where each record lies, so that any can be read later."""

import codecs
import re
import struct
from collections.abc import Iterable, Iterator
from contextlib import closing
from functools import partial
from itertools import islice, takewhile
from pathlib import Path
from typing import Any

import numpy as np

from cspcr_ppl.genetics.chromosomes import Region
from cspcr_ppl.genetics.files import htslib
from cspcr_ppl.genetics.files.bgzf import Content, Place, indexed_starts
from cspcr_ppl.genetics.files.records import (
    GenotypeFile,
    Record,
    Site,
    StoredRecords,
    describe_site,
    site_table,
)
from cspcr_ppl.genetics.files.vcf_calls import plain_calls, record_dosages
from cspcr_ppl.genetics.names import Names
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.spelling import quoted

_BATCH_BYTES, _BATCH_RECORDS = 1 << 25, 2000  # htslib is given at most about this much at once.
_NUMERIC_FIELDS = (
    b'##FORMAT=<ID=DS,Number=A,Type=Float,Description="Dosage of ALT">\n'
    b'##FORMAT=<ID=GP,Number=G,Type=Float,Description="Probabilities of the genotypes">\n'
)

# This is a record's place in the file, and its bytes.
_Raw = tuple[Place, bytes]


def open_vcf(path: Path, region: Region | None) -> GenotypeFile:
    with closing(_RawFile(path)) as file:
        problem = f"{path} cannot be read as VCF or BCF"
        samples = htslib.parse([file.header], lambda reader: reader.samples, problem)
        if not samples:
            raise InputError(f"{path} has sites but no samples; give a file with genotypes.")
        sites = list(file.sites() if region is None else _sites_in(file, region))
    people = Names(str(path), np.array(samples, dtype=str))
    dosages, calls = (
        StoredRecords.at(path, [place for place, _ in sites], partial(_decode, len(people), prefer))
        for prefer in (False, True)
    )
    variants = site_table(site for _, site in sites)
    return GenotypeFile(str(path), people, variants, dosages, hard_calls=calls, names_alleles=True)


class _RawFile:
    """A VCF or BCF file as a header and records that are still bytes."""

    def __init__(self, path: Path) -> None:
        self.path, self.content = path, Content(path)
        try:
            start = self.content.read(9).removeprefix(codecs.BOM_UTF8)
            self.is_text = start.startswith(b"##")
            if self.is_text:
                self.header = self._text_header(start)
            elif start.startswith(b"BCF\2") and len(start) == 9:
                self.header = start + self._exactly(int.from_bytes(start[5:], "little"))
            else:
                raise InputError(
                    f"{path} cannot be read as VCF or BCF, since it does not start as they do. "
                    "Give one of those, a PLINK .bed or .pgen, or a .bgen; plink2 --make-pgen "
                    "converts other formats."
                )
        except InputError:
            self.close()
            raise

    def close(self) -> None:
        self.content.close()

    def _text_header(self, start: bytes) -> bytes:
        lines = [start + self.content.readline()]
        while not lines[-1].startswith(b"#CHROM"):
            lines.append(self.content.readline())
            if not lines[-1].startswith(b"#") and not lines[-1].isspace():
                raise InputError(
                    f"{self.path} must have a line that starts #CHROM before its data."
                )
        # htslib would read dosages as text, unless the header declares them as numbers.
        kept = [line for line in lines if not re.match(rb"##FORMAT=<ID=(DS|GP),|\s*$", line)]
        header = b"".join([*kept[:-1], _NUMERIC_FIELDS, kept[-1].rstrip(), b"\n"])
        return header.decode(errors="replace").encode()  # cyvcf2 insists on UTF-8.

    def _exactly(self, size: int) -> bytes:
        if len(content := self.content.read(size)) < size:
            raise InputError(f"{self.path} is cut short; copy or download it again.")
        return content

    def next_record(self) -> bytes:
        """The record at the present place, or nothing at the end of the file."""
        if self.is_text:
            line = self.content.readline()
            while line.isspace():
                line = self.content.readline()
            return line.rstrip() + b"\n" if line else line
        if not (start := self.content.read(1)):
            return b""
        sizes = start + self._exactly(7)
        return sizes + self._exactly(sum(struct.unpack("<II", sizes)))

    def records_at(self, places: Iterable[Place]) -> Iterator[_Raw]:
        for place in places:
            self.content.seek(*place)
            yield place, self.next_record()

    def sites(self, limit: int | None = None) -> Iterator[tuple[Place, Site]]:
        """The variants from the present place on."""
        following = iter(lambda: (self.content.tell(), self.next_record()), None)
        raws = islice(takewhile(lambda raw: raw[1], following), limit)
        if self.is_text:
            yield from ((place, self._site(line)) for place, line in raws)
            return
        for batch in _batches(raws):
            lines = self.parse([raw for _, raw in batch], str, samples=[])
            for (place, _), line in zip(batch, lines, strict=True):
                yield place, self._site(line.encode())

    def _site(self, line: bytes) -> Site:
        fields = [field.decode(errors="replace").strip() for field in line.split(b"\t", 8)[:8]]
        if len(fields) < 8 or not re.fullmatch(r"\d{1,18}", fields[1], re.ASCII):
            raise InputError(
                f"{self.path} has a malformed record, which must start with 8 fields between "
                f"tabs, the second a position: {quoted(line[:80].decode(errors='replace'))}."
            )
        chromosome, position, id, ref, alt, _, filters, info = fields
        return describe_site(chromosome, int(position), id, ref, alt, filters, info)

    def quick_calls(self, raw: bytes, people: int, allele: int) -> np.ndarray | None:
        """The record's calls, or None if it needs htslib."""
        calls = plain_calls(raw, people) if self.is_text and allele < 2 else None
        # htslib ignores surplus cells, though the others may then belong to the wrong people.
        if self.is_text and calls is None and (cells := raw.rstrip().count(b"\t") - 8) > people:
            raise self._malformed(raw, f"it has {cells} calls for {people} samples")
        return calls

    def _malformed(self, raw: bytes, detail: str) -> InputError:
        where = " at {}:{}".format(*self._site(raw)) if self.is_text else ""
        return InputError(f"{self.path} has a malformed record{where}; {detail}.")

    def parse(self, raws: list[bytes], convert: Any, **options: Any) -> list[Any]:
        """`convert` of each record, as cyvcf2 presents it."""
        done: list[Any] = []
        try:
            htslib.parse(
                [self.header, *raws],
                lambda reader: done.extend(map(convert, reader)),
                "htslib says",
                **options,
            )
        except InputError as error:
            raise self._malformed(raws[min(len(done), len(raws) - 1)], str(error)) from error
        if len(done) < len(raws):
            raise self._malformed(raws[len(done)], "htslib stops there")
        return done


def _batches(raws: Iterable[_Raw]) -> Iterator[list[_Raw]]:
    batch, size = [], 0
    for raw in raws:
        batch.append(raw)
        size += len(raw[1])
        if size >= _BATCH_BYTES or len(batch) == _BATCH_RECORDS:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def _sites_in(file: _RawFile, region: Region) -> Iterator[tuple[Place, Site]]:
    starts = indexed_starts(file.path, region.start) if file.content.is_blocked else None
    sites = file.sites() if starts is None else _near(file, starts, region)
    return ((place, site) for place, site in sites if region.holds(site.chromosome, site.position))


def _near(file: _RawFile, starts: list[Place], region: Region) -> Iterator[tuple[Place, Site]]:
    """The variants from an index's start on the region's chromosome, up to the region's end."""
    for start in starts:
        file.content.seek(*start)
        chromosomes = [site.chromosome for _, site in file.sites(limit=1)]
        if not any(map(region.is_on, chromosomes)):
            continue
        file.content.seek(*start)
        for place, site in file.sites():
            if site.chromosome != chromosomes[0] or site.position > region.end:
                break
            yield place, site


def _decode(
    people: int, prefer_calls: bool, path: Path, addresses: np.ndarray, counted: np.ndarray
) -> Iterator[Record]:
    alleles = iter(counted.tolist())
    with closing(_RawFile(path)) as file:
        for batch in _batches(file.records_at(addresses.tolist())):
            yield from _decoded(
                file, [(raw, next(alleles)) for _, raw in batch], people, prefer_calls
            )


def _decoded(
    file: _RawFile, batch: list[tuple[bytes, int]], people: int, prefer_calls: bool
) -> list[Record]:
    """Of each record's bytes, with the allele to count."""
    quick = [file.quick_calls(raw, people, allele) for raw, allele in batch]
    others = [pair for pair, calls in zip(batch, quick, strict=True) if calls is None]
    alleles = (allele for _, allele in others)

    def convert(record: Any) -> Record:
        return record_dosages(record, people, prefer_calls, next(alleles))

    parsed = iter(file.parse([raw for raw, _ in others], convert) if others else ())
    return [next(parsed) if calls is None else Record(calls) for calls in quick]
