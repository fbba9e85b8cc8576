# Interferometer recordings: three photodetectors per sensor, or demodulated phase.
_target_: data_modules.recorded.RecordedDataModule
root: null # the folder
sensor: interferometer
manifest: null # default: manifest.csv in the folder, if there is one
abdominal: null # names or 1-based numbers, such as [4,5,6], where the manifest has none
thoracic: null
fs: null # Hz, for files that do not state their rate
skip_bad: false # go on without the files that cannot be read
