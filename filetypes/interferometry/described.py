"""Visibility records on their way into a file, with the description of their observation."""

from abc import abstractmethod
from collections.abc import Sequence

from elfs.records.sources.base import Source
from elfs.records.sources.sectioned import SectionedSource
from elfs.storage.writer import ContainerWriter
from filetypes.interferometry.header_entries import entries
from filetypes.interferometry.kept import description_name
from filetypes.interferometry.observation import storing
from filetypes.interferometry.observation.description import Observation


class DescribedSource(Source):
    """What the reader of any format of visibilities gives. Its header is `entries(observation)`."""

    observation: Observation

    @abstractmethod
    def save_tables(self, writer: ContainerWriter, number: int) -> None:
        """Keep the source's own tables, as those of the file's observation of that number."""

    def save_extras(self, writer: ContainerWriter, observation: int = 0) -> None:
        self.save_tables(writer, observation)
        writer.write_blob(description_name(observation), [storing.encode(self.observation)])


class DescribedSections(DescribedSource, SectionedSource):
    """The same, for records that may have several shapes."""

    def __init__(self, observation: Observation, sections: Sequence[Source]) -> None:
        super().__init__(sections, entries(observation), ())
        self.observation = observation
