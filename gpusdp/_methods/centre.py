class AnalyticCentre: pass
