experiment: {lab: Example}
readers:
  marks:
    class: CsvNumericEventReader
    args: {csv_file: marks.csv, result_name: marks}
  notes:
    class: CsvTextEventReader
    args: {csv_file: marks.csv, result_name: notes}
  ramp:
    class: CsvSignalReader
    args: {csv_file: ramp.csv, result_name: ramp, sample_frequency: 2}
trials: {start_buffer: marks, start_value: 1, wrt_buffer: marks, wrt_value: 2}
