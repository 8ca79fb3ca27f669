<?xml version="1.0" encoding="UTF-8"?>
<!-- An invented compressor house: what follows a leak of gas. The frequency is per year. -->
<opsa-mef>
  <define-initiating-event name="Leak" event-tree="Response"><parameter name="LeakFrequency"/></define-initiating-event>
  <define-event-tree name="Response">
    <define-functional-event name="Detection"/>
    <define-functional-event name="Isolation"/>
    <define-functional-event name="Ventilation"/>
    <define-sequence name="Stopped"/>
    <define-sequence name="Vented"/>
    <define-sequence name="Cloud"><label>The alarm sounds, but the house fills</label></define-sequence>
    <define-sequence name="UnseenCloud"><label>The house fills with no alarm</label></define-sequence>
    <initial-state>
      <fork functional-event="Detection">
        <path state="success">
          <collect-formula><not><gate name="NoAlarm"/></not></collect-formula>
          <fork functional-event="Isolation">
            <path state="success">
              <collect-formula><not><gate name="NoIsolation"/></not></collect-formula>
              <sequence name="Stopped"/>
            </path>
            <path state="failure">
              <collect-formula><gate name="NoIsolation"/></collect-formula>
              <fork functional-event="Ventilation">
                <path state="success">
                  <collect-formula><not><gate name="NoFans"/></not></collect-formula>
                  <sequence name="Vented"/>
                </path>
                <path state="failure">
                  <collect-formula><gate name="NoFans"/></collect-formula>
                  <sequence name="Cloud"/>
                </path>
              </fork>
            </path>
          </fork>
        </path>
        <path state="failure">
          <collect-formula><gate name="NoAlarm"/></collect-formula>
          <sequence name="UnseenCloud"/>
        </path>
      </fork>
    </initial-state>
  </define-event-tree>
  <define-consequence name="Seen"><initiating-event name="Leak"/><sequence name="Cloud"/></define-consequence>
  <define-consequence name="Unseen"><initiating-event name="Leak"/><sequence name="UnseenCloud"/></define-consequence>
  <define-consequence-group name="Explosive"><consequence name="Seen"/><consequence name="Unseen"/></define-consequence-group>
  <define-fault-tree name="Protection">
    <define-gate name="NoAlarm">
      <or>
        <basic-event name="Controller"/>
        <atleast min="2"><basic-event name="Sensor1"/><basic-event name="Sensor2"/><basic-event name="Sensor3"/></atleast>
      </or>
    </define-gate>
    <define-gate name="NoIsolation">
      <or>
        <basic-event name="Controller"/>
        <basic-event name="Power"/>
        <and><basic-event name="Valve1"/><basic-event name="Valve2"/></and>
      </or>
    </define-gate>
    <define-gate name="NoFans">
      <or><basic-event name="Power"/><basic-event name="Fan"/></or>
    </define-gate>
  </define-fault-tree>
  <model-data>
    <define-parameter name="LeakFrequency">
      <lognormal-deviate><float value="0.02"/><float value="3"/><float value="0.95"/></lognormal-deviate>
    </define-parameter>
    <define-basic-event name="Controller"><float value="2e-5"/></define-basic-event>
    <define-basic-event name="Power">
      <lognormal-deviate><float value="1e-4"/><float value="5"/><float value="0.95"/></lognormal-deviate>
    </define-basic-event>
    <define-basic-event name="Sensor1"><float value="4e-3"/></define-basic-event>
    <define-basic-event name="Sensor2"><float value="4e-3"/></define-basic-event>
    <define-basic-event name="Sensor3"><float value="4e-3"/></define-basic-event>
    <define-basic-event name="Valve1"><float value="0.02"/></define-basic-event>
    <define-basic-event name="Valve2"><float value="0.02"/></define-basic-event>
    <define-basic-event name="Fan"><float value="0.05"/></define-basic-event>
  </model-data>
</opsa-mef>
