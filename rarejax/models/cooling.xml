<?xml version="1.0" encoding="UTF-8"?>
<!-- An invented emergency cooling system: three pump trains, two power supplies and a 2-of-3 trip signal. -->
<opsa-mef>
  <define-fault-tree name="Cooling">
    <define-gate name="NoCooling">
      <label>No water reaches the vessel on demand</label>
      <or>
        <basic-event name="TankRupture"/>
        <gate name="AllTrainsDown"/>
        <gate name="NoStartSignal"/>
      </or>
    </define-gate>
    <define-gate name="AllTrainsDown">
      <and><gate name="TrainA"/><gate name="TrainB"/><gate name="TrainC"/></and>
    </define-gate>
    <define-gate name="TrainA">
      <or><basic-event name="PumpA"/><basic-event name="ValveA"/><gate name="NoPower"/></or>
    </define-gate>
    <define-gate name="TrainB">
      <or><basic-event name="PumpB"/><basic-event name="ValveB"/><gate name="NoPower"/></or>
    </define-gate>
    <define-gate name="TrainC">
      <label>The steam-driven train, which needs only the battery</label>
      <or><basic-event name="TurbinePump"/><basic-event name="ValveC"/><basic-event name="Battery"/></or>
    </define-gate>
    <define-gate name="NoPower">
      <and>
        <basic-event name="Grid"/>
        <or><basic-event name="Diesel"/><basic-event name="Battery"/></or>
      </and>
    </define-gate>
    <define-gate name="NoStartSignal">
      <and>
        <atleast min="2">
          <basic-event name="Sensor1"/><basic-event name="Sensor2"/><basic-event name="Sensor3"/>
        </atleast>
        <basic-event name="Operator"/>
      </and>
    </define-gate>
    <define-CCF-group name="MotorPumps" model="beta-factor">
      <members><basic-event name="PumpA"/><basic-event name="PumpB"/></members>
      <distribution>
        <exponential><parameter name="PumpRate"/><system-mission-time/></exponential>
      </distribution>
      <factor level="2"><float value="0.05"/></factor>
    </define-CCF-group>
  </define-fault-tree>
  <model-data>
    <define-parameter name="PumpRate" unit="hours-1">
      <lognormal-deviate><float value="4e-7"/><float value="3"/><float value="0.95"/></lognormal-deviate>
    </define-parameter>
    <define-parameter name="ValveRate" unit="hours-1">
      <lognormal-deviate><float value="1e-7"/><float value="5"/><float value="0.95"/></lognormal-deviate>
    </define-parameter>
    <define-parameter name="SensorRate" unit="hours-1"><float value="2e-6"/></define-parameter>
    <define-parameter name="TestInterval" unit="hours"><float value="720"/></define-parameter>
    <define-parameter name="SensorDown">
      <periodic-test>
        <parameter name="SensorRate"/><parameter name="TestInterval"/><float value="0"/><system-mission-time/>
      </periodic-test>
    </define-parameter>
    <define-parameter name="ValveStuck">
      <exponential><parameter name="ValveRate"/><system-mission-time/></exponential>
    </define-parameter>
    <define-basic-event name="Sensor1"><parameter name="SensorDown"/></define-basic-event>
    <define-basic-event name="Sensor2"><parameter name="SensorDown"/></define-basic-event>
    <define-basic-event name="Sensor3"><parameter name="SensorDown"/></define-basic-event>
    <define-basic-event name="ValveA"><parameter name="ValveStuck"/></define-basic-event>
    <define-basic-event name="ValveB"><parameter name="ValveStuck"/></define-basic-event>
    <define-basic-event name="ValveC"><parameter name="ValveStuck"/></define-basic-event>
    <define-basic-event name="TurbinePump">
      <Weibull><float value="4e5"/><float value="1.4"/><float value="0"/><system-mission-time/></Weibull>
    </define-basic-event>
    <define-basic-event name="Diesel"><float value="0.02"/></define-basic-event>
    <define-basic-event name="Grid"><float value="0.003"/></define-basic-event>
    <define-basic-event name="Battery"><float value="2e-4"/></define-basic-event>
    <define-basic-event name="Operator"><float value="0.05"/></define-basic-event>
    <define-basic-event name="TankRupture"><float value="1e-8"/></define-basic-event>
  </model-data>
</opsa-mef>
