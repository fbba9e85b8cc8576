# Interferometer recordings: three photodetectors per sensor, or demodulated phase.
_target_: data_modules.recorded.RecordedDataModule
root: null # the folder
sensor: interferometer
manifest: null # default: manifest.csv in the folder, if there is one
abdominal: null # names or 1-based numbers, such as [4,5,6]; overrides the manifest
thoracic: null
fs: null # Hz; overrides the manifest and the files
skip_bad: false # go on without the files that cannot be read
