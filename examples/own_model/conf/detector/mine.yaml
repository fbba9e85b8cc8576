_target_: my_detector.MyDetector
width: 32
